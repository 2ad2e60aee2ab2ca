"""The asymptotic rows of a scan: in batches of masses where that is possible, and else one by one."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..errors import FitError, InputError, VetoedError
from ..model.category import Category
from ..model.windows import Windows
from ..solver import problem as row
from ..spectrum import Columns, Floats
from .columns import DENSITY, SHARE, failed_columns, joined
from .joint import JointModel
from .model_at_mass import ModelAtMass
from .profiles.profile import Quantities

MOST_NUMBERS = 2**21  # in the design matrices of one call of the solver
Errors = dict[float, InputError | FitError]


def _numbers_per_mass(category: Category, windows: Windows) -> int:
    """Roughly how many numbers the arrays of one mass hold."""
    table = 300 * int(category.window) if category.nuisance_parameters else 0
    return int(windows.bins.max()) * category.family.parameters + table


def _batch(model: JointModel, masses: Floats) -> ModelAtMass | None:
    """The model at all these masses, if they have the same categories and fit in memory together."""
    if len(masses) == 1:
        return model.at(masses.item())
    if not model.batched:
        return None
    categories = model.categories
    if len(categories) > 1:
        categories, *others = set(map(model.present, masses.tolist()))
        if others:
            return None
    local = ModelAtMass(categories, [category.windows(masses) for category in categories])
    numbers = sum(map(_numbers_per_mass, categories, local.windows))
    return local if len(masses) * numbers <= MOST_NUMBERS else None


def _columns_of(
    model: JointModel, wanted: Quantities, seed: int, calculation: str, local: ModelAtMass
) -> Columns:
    """The rows of one batch."""
    complete = local.complete(wanted)
    floats = any(category.shapes_float for category in local.categories)
    if floats or not model.takes_the_envelope:
        profile = local.profile(seed)
        return local.columns(profile, profile.rows(complete))
    local = local.assembled()
    if model.convolution_share(local, calculation) < 1:
        return local.batch_columns(local.solved(complete))
    answers = local.solved(complete._replace(alpha=0.0, limit_level=0.0))
    answers.rows[..., row.LIMIT] = 0.0
    return local.batch_columns(answers)


def _pieces(
    model: JointModel, masses: Floats, columns_of: Callable[[ModelAtMass], Columns], errors: Errors
) -> Iterator[Columns]:
    """The rows in pieces. The list is halved until each part is a batch, or a bad mass alone."""
    try:
        if local := _batch(model, masses):
            yield columns_of(local)
            return
    except (InputError, FitError) as error:
        if len(masses) == 1:
            errors[masses.item()] = error.with_traceback(None)
            flag = "vetoed" if isinstance(error, VetoedError) else "failed"
            yield failed_columns(masses[0], model.categories[0].signal.sigma_at(masses[0]), flag)
            return
    for half in np.array_split(masses, 2):
        yield from _pieces(model, half, columns_of, errors)


def asymptotic_rows(
    model: JointModel, masses: Floats, wanted: Quantities, seed: int, calculation: str
) -> tuple[Columns, Errors]:
    """The rows, and why any are missing. A limit that the convolution will replace is 0."""
    errors: Errors = {}
    columns_of = partial(_columns_of, model, wanted, seed, calculation)
    columns = joined(list(_pieces(model, masses, columns_of, errors)))
    if len(model.categories) > 1 or model.categories[0].efficiency != 1:
        columns[SHARE] = np.full(len(masses), np.nan)
        fitted = np.isfinite(columns[DENSITY])
        columns[SHARE][fitted] = model.shares(masses[fitted])
    return columns, errors
