"""The table of methods: which submodels each compares, how it chooses, and what it supports."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from ...errors import InputError, checked_choice, checked_count
from ...model.arrays.channel import Channel
from ...model.category import Category
from ...model.families import Method, Modes
from ..profiles.choosing import profile_of
from ..profiles.profile import Profile
from .derived import Average, CrossValidated, Stepwise, WideSignificance
from .regularised import Lasso, Ridge

MAX_OPTIONAL = 16

# What a method may support, in the words of the message that refuses it.
TOYS = "toys"
CATEGORIES = "a CombinedHunt"
ADAPT = "adapt"
MINIMIZER = "a zfit loss"
VALIDATE = "validate (lb.ensemble takes every method)"
MEASURE_MASS = "measure_mass"
CROSS_VALIDATION = "penalty='cv'"
LOG_LINK = "link='log'"
NUISANCES = "floating shapes, fixed or constrained yields, or systematics"
FRACTIONS = "weighted or noise-free counts"

_BASIC = frozenset({TOYS, ADAPT})
_ANY_MODEL = _BASIC | {LOG_LINK, NUISANCES, FRACTIONS}
_ENVELOPE = _ANY_MODEL | {CATEGORIES, MINIMIZER, VALIDATE, MEASURE_MASS, CROSS_VALIDATION}


def _subsets(modes: Modes, always: Modes = ()) -> list[Modes]:
    """Every submodel that has the modes in always, and any subset of the others."""
    optional = [mode for mode in modes if mode not in always]
    if len(optional) > MAX_OPTIONAL:
        raise InputError(
            f"{len(optional)} optional modes make 2^{len(optional)} submodels, and the limit "
            f"is {2**MAX_OPTIONAL:,}. Lower lmax, or use method='aic'."
        )
    sizes = range(len(optional) + 1)
    return [(*always, *chosen) for size in sizes for chosen in combinations(optional, size)]


def _even_subsets(modes: Modes) -> list[Modes]:
    """Every submodel that has all the odd modes, and any subset of the even ones."""
    return _subsets(modes, tuple(mode for mode in modes if mode % 2))


def _truncations(modes: Modes) -> list[Modes]:
    """The submodels that have the first mode, the first two, and so on."""
    return [modes[: length + 1] for length in range(len(modes))] or [modes]


def _wide_alone(modes: Modes) -> list[Modes]:
    return [modes]


METHODS = {
    method.name: method
    for method in (
        Method("aic-o", _even_subsets, _ENVELOPE),
        Method("aic", _truncations, _ENVELOPE),
        Method("wide", _wide_alone, _ENVELOPE),
        Method("full", _subsets, _ENVELOPE),
        Method("true", _wide_alone, _ENVELOPE - {ADAPT, LOG_LINK, MINIMIZER}, has_modes=False),
        Method("step", _truncations, _ANY_MODEL, Stepwise, has_penalty=False),
        Method("avg", _even_subsets, _ANY_MODEL | {VALIDATE}, Average),
        Method("ridge", _wide_alone, _BASIC, Ridge),
        Method("lasso", _wide_alone, _BASIC, Lasso),
    )
}


def require(method: Method, *features: str) -> None:
    """Refuse a method that lacks any of these features, and name the methods that have it."""
    for feature in features:
        if feature not in method.supports:
            able = ", ".join(str(m.name) for m in METHODS.values() if feature in m.supports)
            named = f"method={method!r}"
            if method.profile is CrossValidated:
                named += " with penalty='cv'"
            raise InputError(f"{named} cannot be used with {feature}. These methods can: {able}.")


def checked_method(given: Any, penalty: float | str = 2.0) -> Method:
    """The method of this name, or that of the user's own list of submodels."""
    if not isinstance(given, list | tuple):
        method = METHODS[checked_choice("method", given, METHODS)]
    elif given and all(isinstance(subset, list | tuple | set | range) for subset in given):
        family = tuple(
            tuple(sorted({checked_count("A mode", m) for m in subset})) for subset in given
        )
        method = Method(family, None, _ENVELOPE - {ADAPT})
    else:
        raise InputError(f"A family is a list of lists of modes, such as [[0, 1], [0]]: {given!r}.")
    if penalty != "cv":
        return method
    require(method, CROSS_VALIDATION)
    return replace(method, profile=CrossValidated, supports=method.supports & {*_BASIC, LOG_LINK})


def check_supported(category: Category) -> None:
    """Refuse, before any fit, a model that its method cannot take."""
    counts = category.spectrum.effective_counts
    needs = {
        ADAPT: bool(category.background.adapt),
        LOG_LINK: category.background.link == "log",
        NUISANCES: category.has_nuisances,
        FRACTIONS: category.spectrum.variances is not None and (counts != np.rint(counts)).any(),
    }
    require(category.method, *(feature for feature, needed in needs.items() if needed))
    _ = category.family


def profile_for(first: Category, channels: Sequence[Channel], seed: int) -> Profile:
    """The profile likelihood of these channels, as the method of the first category makes it."""
    profile: Profile = profile_of(channels)
    if first.method.profile:
        profile = first.method.profile(profile, seed)
    return WideSignificance(profile, seed) if first.pvalue_from == "wide" else profile
