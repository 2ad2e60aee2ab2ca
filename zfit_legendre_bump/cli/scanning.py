"""The steps of a whole search, for the scan command and for a TOML file."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import click

from ..errors import FitError, InputError
from ..execution.checkpoint import OtherRunError, check_checkpoint
from ..inference.methods.catalogue import TOYS, require
from ..io.counting import unit_of
from ..io.files import check_writable
from ..model.parameters import Fixed
from ..results.scan import Scan, check_scan_path
from ..results.theory import theory_from
from ..search.grid import GridHunt
from ..studies.validating import spread_over, validate
from ..toys.drawing import checked_toys
from . import steps
from .amounts import positive_of, size_of
from .layout import GridSearch, MassSearch
from .options import VALIDATED_MASSES
from .settings import ScanSettings


def _check_options(settings: ScanSettings) -> None:
    """Refuse options that contradict each other, or that need another."""
    is_normalised = settings.normalisation is not None
    is_dark_photon = settings.radiative_fraction is not None
    if not is_normalised and (settings.quantity or settings.power != 1):
        raise InputError("--quantity and --power need --normalisation.")
    if not is_dark_photon and (settings.branching is not None or ".lmt" in settings.endings):
        raise InputError("--branching and a .lmt file need --radiative-fraction.")
    if is_normalised and is_dark_photon:
        raise InputError("Give --normalisation or --radiative-fraction, and not both.")
    if settings.profiles and ".zip" not in settings.endings:
        raise InputError("--profiles needs a HEPData file: add -o NAME.zip.")
    if settings.theory and settings.only == "pvalue":
        raise InputError("--theory is drawn with the limits: leave out --only pvalue.")
    if settings.null and not (settings.expected or settings.global_toys):
        click.echo("--null is used by --expected and --global-toys alone.", err=True)


def _covering(curve: Fixed, masses: Any) -> Fixed:
    """The curve, tried at both ends so that a table that is too short fails now, and not after the toys."""
    if callable(curve):
        for each in masses.values() if isinstance(masses, dict) else [masses]:
            curve(each[0])
            curve(each[-1])
    return curve


def _normaliser(settings: ScanSettings, masses: Any) -> Callable[[Scan], Scan]:
    """The function that adds to a scan its limits on the quantity that is asked for, if any."""
    if settings.radiative_fraction is not None:
        amounts = {
            "radiative_fraction": settings.radiative_fraction,
            "branching": settings.branching,
        }
        factors: dict[str, Any] = {
            name: _covering(size_of(name, amount), masses)
            for name, amount in amounts.items()
            if amount is not None
        }
        return partial(Scan.dark_photon, **factors)
    if settings.normalisation is None:
        return lambda scan: scan
    scale: Any
    if isinstance(settings.normalisation, dict):
        scale = {
            point: _covering(positive_of("normalisation", amount), masses[point])
            for point, amount in settings.normalisation.items()
        }
    else:
        scale = _covering(positive_of("normalisation", settings.normalisation), masses)
    quantity = settings.quantity or "normalised yield"
    return partial(Scan.normalised, events_per_unit=scale, quantity=quantity, power=settings.power)


def _check_steps(hunt: Any, settings: ScanSettings) -> None:
    """Refuse before the scan what its later steps would refuse."""
    is_grid = isinstance(hunt, GridHunt)
    models = [each._model for each in (hunt.hunts.values() if is_grid else [hunt])]
    if settings.global_toys:
        for model in models:
            require(model.method, TOYS)
    if settings.validate:
        checked_toys(settings.toys)
    if settings.checkpoint:
        check_writable(settings.checkpoint)
        check_checkpoint(settings.checkpoint, settings.seed)
    if ".lmt" in settings.endings:
        if is_grid:
            raise InputError(
                "A .lmt file is for a scan in the mass alone. Run one point of the grid."
            )
        if not unit_of(models[0].categories[0].spectrum.label):
            raise InputError("DarkCast needs GeV, and no unit is known. Give --label 'mass [MeV]'.")


def _deliver_unfinished(result: Scan, settings: ScanSettings) -> None:
    """Write the scan of a run whose later step has failed, but over no earlier result."""
    taken = [path for path in settings.output if path.exists()]
    for path in taken:
        click.echo(f"The run did not finish, so {path} is left as it was.", err=True)
    free = tuple(path for path in settings.output if path not in taken)
    no_plot = settings.no_plot or settings.plot.exists()
    with suppress(InputError, FitError):  # the first failure is the one to report
        steps.deliver_as_asked(result, replace(settings, output=free, no_plot=no_plot))


def run_scan(search: MassSearch[ScanSettings] | GridSearch) -> None:
    """Scan the masses, take the further steps that are asked for, and write the results."""
    settings = search.settings
    steps.check_outputs(settings, search.input_paths(), check_scan_path)
    _check_options(settings)
    is_projected = any(part.project is not None for part in search.parts)
    observed = settings.global_toys or settings.profiles or settings.only == "pvalue"
    if is_projected and (observed or ".lmt" in settings.endings):
        raise InputError(
            "A projection has expected values only. Leave out --global-toys, --profiles, --only pvalue "
            "and any .lmt file."
        )
    hunt: Any
    hunt, null = search.build()
    if isinstance(hunt, GridHunt) and (settings.validate or settings.only or settings.theory):
        raise InputError(
            "validate, only and theory are for a scan in the mass alone. Run one point of the grid."
        )
    _check_steps(hunt, settings)
    masses = steps.chosen_masses(hunt, settings)
    normalised = _normaliser(settings, masses)
    theory = None
    if settings.theory:
        unit = unit_of(hunt._model.categories[0].spectrum.label)
        theory = theory_from(settings.theory, masses, unit, settings.quantity or "")
    with steps.running(settings) as run:
        result = hunt.scan(
            masses,
            null=null,
            cl=settings.cl,
            cls=settings.cls,
            calculation=settings.calculation,
            expected=settings.expected,
            toys=settings.toys,
            **run,
        )
        result._check_some_tested()
        try:
            result = normalised(result).including(theory=theory)
            if settings.global_toys:
                look_elsewhere = result.global_pvalue(toys=settings.global_toys, null=null, **run)
                result = result.including(look_elsewhere=look_elsewhere)
            if settings.validate:
                some = spread_over(result, VALIDATED_MASSES)
                result = result.including(
                    validation=validate(hunt, some, toys=settings.toys, **run)
                )
                click.echo(repr(result.validation))
        except OtherRunError:
            raise
        except BaseException:
            _deliver_unfinished(result, settings)
            raise
    steps.deliver_as_asked(result, settings)
