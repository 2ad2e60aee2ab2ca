"""The steps of a whole search, for the scan command and for a TOML file."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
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
from .building import Settings
from .options import VALIDATED_MASSES
from .settings import parse_curve, parse_size


def _check_options(given: Settings) -> None:
    endings = {path.suffix.lower() for path in given["output"]}
    problems = {
        "--quantity and --power need --normalisation.": not given["normalisation"]
        and (given["quantity"] or given["power"] != 1),
        "--branching and a .lmt file need --radiative-fraction.": not given["radiative_fraction"]
        and (given["branching"] or ".lmt" in endings),
        "Give --normalisation or --radiative-fraction, and not both.": given["normalisation"]
        and given["radiative_fraction"],
        "--profiles needs a HEPData file: add -o NAME.zip.": given["profiles"]
        and ".zip" not in endings,
        "--theory is drawn with the limits: leave out --only pvalue.": given["theory"]
        and given["only"] == "pvalue",
    }
    for problem, arises in problems.items():
        if arises:
            raise InputError(problem)
    if given["null"] and not (given["expected"] or given["global_toys"]):
        click.echo("--null is used by --expected and --global-toys alone.", err=True)


def _covering(curve: Fixed, masses: Any) -> Fixed:
    """The curve, tried at both ends so that a table that is too short fails now, and not after the toys."""
    if callable(curve):
        for each in masses.values() if isinstance(masses, dict) else [masses]:
            curve(each[0])
            curve(each[-1])
    return curve


def _normaliser(given: Settings, masses: Any) -> Callable[[Scan], Scan]:
    if given["radiative_fraction"]:
        names = [name for name in ("radiative_fraction", "branching") if given[name]]
        factors: dict[str, Any] = {
            name: _covering(parse_size(name, given[name]), masses) for name in names
        }
        return partial(Scan.dark_photon, **factors)
    if not (texts := given["normalisation"]):
        return lambda scan: scan
    scale: Any
    if isinstance(texts, dict):
        scale = {
            at: _covering(parse_curve("normalisation", text), masses[at])
            for at, text in texts.items()
        }
    else:
        scale = _covering(parse_curve("normalisation", texts), masses)
    quantity = given["quantity"] or "normalised yield"
    return partial(Scan.normalised, events_per_unit=scale, quantity=quantity, power=given["power"])


def _check_steps(hunt: Any, given: Settings) -> None:
    """What the later steps would refuse, and is known before the scan."""
    is_grid = isinstance(hunt, GridHunt)
    models = [each._model for each in (hunt.hunts.values() if is_grid else [hunt])]
    if given["global_toys"]:
        for model in models:
            require(model.method, TOYS)
    if given["validate"]:
        checked_toys(given["toys"])
    if given["checkpoint"]:
        check_writable(Path(given["checkpoint"]))
        check_checkpoint(given["checkpoint"], given["seed"])
    if ".lmt" in {path.suffix.lower() for path in given["output"]}:
        if is_grid:
            raise InputError(
                "A .lmt file is for a scan in the mass alone. Run one point of the grid."
            )
        if not unit_of(models[0].categories[0].spectrum.label):
            raise InputError("DarkCast needs GeV, and no unit is known. Give --label 'mass [MeV]'.")


def _deliver_unfinished(result: Scan, given: Settings) -> None:
    """The scan of a run whose later step has failed is not lost, and takes no earlier result's place."""
    taken = [path for path in given["output"] if path.exists()]
    for path in taken:
        click.echo(f"The run did not finish, so {path} is left as it was.", err=True)
    free = [path for path in given["output"] if path not in taken]
    no_plot = given["no_plot"] or given["plot"].exists()
    with suppress(InputError, FitError):  # the first failure is the one to report
        steps.deliver_as_asked(result, given | {"output": free, "no_plot": no_plot})


def run_scan(
    given: Settings, build: Callable[[], tuple[Any, Any]], parts: Sequence[Settings] = ()
) -> None:
    """build gives the hunt and its null. parts are the settings of any categories and points."""
    for part in parts or [given]:
        steps.check_outputs(part, check_scan_path)
    _check_options(given)
    is_projected = any(part["project"] is not None for part in parts or [given])
    observed = given["global_toys"] or given["profiles"] or given["only"] == "pvalue"
    if is_projected and (observed or ".lmt" in {path.suffix.lower() for path in given["output"]}):
        raise InputError(
            "A projection has expected values only. Leave out --global-toys, --profiles, --only pvalue "
            "and any .lmt file."
        )
    hunt, null = build()
    if isinstance(hunt, GridHunt) and (given["validate"] or given["only"] or given["theory"]):
        raise InputError(
            "validate, only and theory are for a scan in the mass alone. Run one point of the grid."
        )
    _check_steps(hunt, given)
    masses = steps.chosen_masses(hunt, given)
    normalised = _normaliser(given, masses)
    theory = None
    if given["theory"]:
        unit = unit_of(hunt._model.categories[0].spectrum.label)
        theory = theory_from(given["theory"], masses, unit, given["quantity"] or "")
    with steps.running(given) as run:
        asked = {name: given[name] for name in ("cl", "cls", "calculation", "expected", "toys")}
        result = hunt.scan(masses, null=null, **asked, **run)
        result._check_some_tested()
        try:
            result = normalised(result).including(theory=theory)
            if given["global_toys"]:
                look_elsewhere = result.global_pvalue(toys=given["global_toys"], null=null, **run)
                result = result.including(look_elsewhere=look_elsewhere)
            if given["validate"]:
                some = spread_over(result, VALIDATED_MASSES)
                result = result.including(
                    validation=validate(hunt, some, toys=given["toys"], **run)
                )
                click.echo(repr(result.validation))
        except OtherRunError:
            raise
        except BaseException:
            _deliver_unfinished(result, given)
            raise
    steps.deliver_as_asked(result, given)
