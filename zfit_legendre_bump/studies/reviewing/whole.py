"""A whole review."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...curve.truth import SmoothBackground, smooth_background
from ...errors import FitError, InputError, checked_number
from ...execution.checkpoint import OldOrigin, Origin, run_seed
from ...execution.runner import Runner
from ...execution.streams import Seed, stream
from ...inference.joint import JointModel
from ...inference.methods.catalogue import FRACTIONS, TOYS, VALIDATE, require
from ...results.provenance import provenance
from ...results.review import Review
from ...results.table import as_columns
from ...results.verdicts import Criteria
from ...search.inputs import is_histogram
from ...search.search import Search
from ...spectrum import Columns, Floats, as_vector
from ...toys import old_fingerprints
from ...toys.drawing import checked_toys
from ...toys.fingerprints import fingerprint, search_fingerprint
from ..ensembles import expected_spectrum
from ..validating import validation_of
from .families import FAMILIES, fit_family
from .own_choice import Case, OwnChoiceToys, answers_at, summary, with_signal
from .spurious import Template, at_reviewed_masses, scaled_to

DEFAULT_MASSES = 20
INJECTED = (0.0, 2.0, 5.0, 10.0)  # in expected errors
FEW_MASSES = 4  # for the injection and the worst case, whose toys serve one mass each
FEWEST_INJECTED = 50  # toys of each signal at each of those, unless fewer are asked for in all
FEWEST_IN_WORST_CASE = 500  # those toys choose no curve, and cost little
Truths = dict[str, list[Floats]]  # by name, the effective events of each category


def spread(masses: Floats, count: int) -> Floats:
    """So many of these masses or fewer, evenly among them, with the first and the last."""
    return masses[np.unique(np.linspace(0, len(masses) - 1, count).round().astype(int))]


def _inner(masses: Floats) -> Floats:
    """One from the middle of each equal part of these masses."""
    positions = (np.arange(FEW_MASSES) + 0.5) / FEW_MASSES * len(masses)
    return masses[np.unique(positions.astype(int))]


def _choosing(model: JointModel) -> JointModel:
    """Without nuisance parameters, and with the rule that made any plan in the plan's place."""
    if model.has_old_plans:
        raise InputError(
            "In a review every toy makes its own choice, and the rule of a plan of an earlier "
            "release is gone. Review the hunt with adapt=True."
        )
    categories = []
    for category in model.categories:
        nominal = category.nominal()
        background = replace(nominal.background, adapt=bool(nominal.background.adapt))
        categories.append(replace(nominal, background=background))
    return JointModel(tuple(categories))


def _for_each_category(model: JointModel, given: Any, what: str) -> list[Any]:
    """The user's input as a list with one for each category. what names it in an error."""
    count = len(model.categories)
    if count == 1:
        return [given]
    if not isinstance(given, list) or len(given) != count:
        raise InputError(f"{what} must be a list, with one for each of the {count} categories.")
    return given


def _given_truths(model: JointModel, given: Any, backgrounds: Sequence[Floats]) -> Truths:
    """Each is scaled to the events of the data."""
    if not isinstance(given, Mapping | None):
        raise InputError("truths is a dict from a name to a histogram or a function of the mass.")
    truths: Truths = {}
    for name, truth in (given or {}).items():
        if name in FAMILIES:
            raise InputError(f"{name!r} is the name of a family. Give your truth another.")
        what = f"The truth {name!r}"
        truths[str(name)] = []
        each = _for_each_category(model, truth, what)
        for category, shape, background in zip(model.categories, each, backgrounds, strict=True):
            edges = None if is_histogram(shape) else category.spectrum.edges
            spectrum = expected_spectrum(shape, edges, 1.0)
            factor = scaled_to(category, spectrum, background, what)
            truths[str(name)].append(factor * spectrum.counts / category.spectrum.weights)
    return truths


def _fitted_families(
    model: JointModel, backgrounds: Sequence[SmoothBackground], energy: float | None
) -> tuple[Truths, Columns]:
    """Those that fit every category, and a row for each family and category."""
    highest = max(category.spectrum.edges.item(-1) for category in model.categories)
    energy = 2 * highest if energy is None else checked_number("energy", energy, above=highest)
    truths = {}
    rows = []
    for name, family in FAMILIES.items():
        pairs = zip(model.categories, backgrounds, strict=True)
        fits = [fit_family(family, category, background, energy) for category, background in pairs]
        fitted = [fit.truth for fit in fits if fit.truth is not None]
        if len(fitted) == len(fits):
            truths[name] = fitted
        for category, fit in zip(model.categories, fits, strict=True):
            reason = fit.note or "it cannot fit another category"
            rows.append(
                {"family": name}
                | ({"category": category.name} if category.name else {})
                | {"parameters": fit.parameters, "deviance": fit.deviance}
                | {"outcome": "used" if name in truths else f"left out: {reason}"}
            )
    return truths, as_columns(rows)


def _toy_studies(
    model: JointModel,
    truths: Truths,
    nulls: Sequence[Floats],
    errors: Mapping[float, float],
    toys: int,
    seed: int,
    runner: Runner,
    inputs: Callable[[], str],
) -> dict[str, Columns]:
    """The tables of the bias and of the injection.

    errors has the expected one at each mass, and inputs gives the fingerprint for a checkpoint.
    """
    masses = list(errors)
    of_truths = [Case(truth, masses, 0.0, toys) for truth in truths.values()]
    injections = [(mass, size) for mass in _inner(np.array(masses)).tolist() for size in INJECTED]
    each = max(toys // FEW_MASSES, min(toys, FEWEST_INJECTED))
    of_signals = []
    for mass, size in injections:
        strength = size * errors[mass]
        of_signals.append(Case(with_signal(model, nulls, mass, strength), [mass], strength, each))

    work = OwnChoiceToys(model, [*of_truths, *of_signals], seed)

    def old_origin() -> OldOrigin:
        categories = provenance(model.categories, {})["categories"]
        return old_fingerprints.of_review(categories, errors, toys, truths)

    def origin() -> Origin:
        return Origin(inputs(), fingerprint(masses, list(truths)), old_origin)

    answers = work.by_case(runner.resumable("Review", work, work.tasks(), seed, origin))

    bias = [
        {"truth": name, "mass": mass} | summary(at_mass, 0.0)
        for name, of_truth in zip(truths, answers, strict=False)
        for mass, at_mass in zip(masses, of_truth, strict=True)
    ]
    injection = [
        {"mass": mass, "injected": size, "injected_yield": case.true_yield}
        | summary(at_mass, case.true_yield)
        for (mass, size), case, (at_mass,) in zip(
            injections, of_signals, answers[len(truths) :], strict=True
        )
    ]
    return {"bias": as_columns(bias), "injection": as_columns(injection)}


def review(
    hunt: Search,
    masses: ArrayLike | None = None,
    *,
    template: Any = None,
    truths: Mapping[str, Any] | None = None,
    toys: int = 400,
    criterion: float = 0.5,
    worst_coverage: float = 0.7,
    least_pvalue: float = 0.001,
    energy: float | None = None,
    rng: Seed = None,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    progress: bool = False,
) -> Review:
    """Run the studies of a review committee, and judge each. This reveals nothing about a signal.

    They are the spurious signal, the bias with other background functions, the linearity of an
    injected signal, the worst case and the goodness of fit. In the bias and the injection every toy
    makes its own choice of background. The signal has its nominal shape, and no systematics.

    Parameters
    ----------
    hunt : BumpHunt or CombinedHunt
        The search.
    masses : array_like, optional
        The test masses. By default they are 20 of those of `masses()`.
    template : histogram, optional
        A background-only simulation in the bins of the data, or a list with one for each category.
        It is scaled to the data. Without it the spurious signal is not studied.
    truths : dict, optional
        Further backgrounds for the bias study: from a name to a smooth histogram or a function of the
        mass, or to a list with one for each category.
    toys : int
        The number of toys of each truth. Those of each injected signal are shared among four masses.
    criterion : float
        The largest spurious signal or bias to accept, in units of the expected error.
    worst_coverage : float
        The least coverage of the 95% interval to accept in the worst case.
    least_pvalue : float
        The least p-value of the goodness of fit to accept, after allowing for the number of masses.
    energy : float, optional
        That of the collisions, for the dijet function. By default it is twice the highest mass.
    rng : int or numpy.random.Generator, optional
        The seed of the toys. None takes a new one, or that of the checkpoint.
    workers : int, optional
        The number of threads. By default there is one for each core.
    client : dask.distributed.Client, optional
        A cluster on which to run the toys.
    checkpoint : path, optional
        A file that keeps the finished toys, so that the same call can resume.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    Review
        A table and a verdict for each study.
    """
    if not isinstance(hunt, Search):
        raise InputError(f"review takes a BumpHunt or a CombinedHunt, not {hunt!r}.")
    require(hunt._model.method, VALIDATE, TOYS, FRACTIONS)
    criteria = Criteria(
        checked_number("criterion", criterion, above=0.0),
        checked_number("worst_coverage", worst_coverage, above=0.0, below=1.0),
        checked_number("least_pvalue", least_pvalue, above=0.0, below=1.0),
    )
    toys = checked_toys(toys, 10)
    runner = Runner(workers=workers, client=client, checkpoint=checkpoint, progress=progress)
    local = replace(runner, client=None, checkpoint=None)
    seed = run_seed(rng, checkpoint)
    asked = spread(hunt.masses(), DEFAULT_MASSES) if masses is None else hunt._chosen(masses)
    asked = np.unique(as_vector("masses", asked))

    # From here on, only the goodness of fit sees the data. All else sees the curve without any excess.
    model = _choosing(hunt._model)
    backgrounds = [smooth_background(model.curve(c.index)) for c in model.categories]
    nulls = [background.total for background in backgrounds]
    given = _given_truths(model, truths, nulls)
    simulated = None
    if template is not None:
        simulated = Template(model, _for_each_category(model, template, "template"), nulls)
    families, family_table = _fitted_families(model, backgrounds, energy)

    expectation = model.on_spectra(nulls)
    errors = {mass: answers_at(expectation, mass)[1] for mass in asked.tolist()}
    errors = {mass: float(error) for mass, error in errors.items() if np.isfinite(error)}
    if not errors:
        expectation.at(asked.item(len(asked) // 2)).profile()  # it says what is wrong with the mass
        raise FitError("The background cannot be fitted at any of the masses.")
    masses = np.array(list(errors))
    between = hunt.masses(masses[0], masses[-1]) if len(masses) > 1 else masses

    @cache
    def inputs() -> str:
        # Each truth has been scaled to a fit, so only its shape enters.
        shapes = {name: [truth / truth.sum() for truth in each] for name, each in given.items()}
        return fingerprint(search_fingerprint(hunt._model, asked), toys, shapes, energy)

    tables: dict[str, Columns] = {}
    fine = None
    if simulated:
        fine = simulated.fitted(np.union1d(masses, between), local)
        tables["spurious"] = at_reviewed_masses(fine, masses)
    tried = (families | given) or {"the curve": nulls}
    tables |= _toy_studies(model, tried, nulls, errors, toys, seed, runner, inputs)
    tables["families"] = family_table

    drawn = [stream(seed, -1, k).poisson(null).astype(float) for k, null in enumerate(nulls)]
    pseudo_data = Search._of(model.on_spectra(drawn))
    cheap_toys = max(toys, FEWEST_IN_WORST_CASE)
    worst = validation_of(
        pseudo_data,
        _inner(masses),
        penalties=(),
        injected=[0.0],
        cl=0.95,
        toys=cheap_toys,
        repeat_choice=False,
        seed=seed,
        runner=runner,
        drawn_from=inputs,
    )
    shown = ("mass", "coverage", "coverage_error", "false_alarms", "false_alarms_error")
    tables["worst_case"] = {name: worst[name][worst["background"] == "worst"] for name in shown}

    if not model.is_projected:
        check = hunt.check(masses, free_position=True, workers=workers)
        tables["goodness_of_fit"] = {name: check[name] for name in ("mass", "gof_pvalue")}
    return Review.of(
        tables,
        criteria,
        fine,
        skipped=tuple(np.setdiff1d(asked, masses).tolist()),
        label=model.categories[0].spectrum.label,
        toys=toys,
        seed=seed,
    )
