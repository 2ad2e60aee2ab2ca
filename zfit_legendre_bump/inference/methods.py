"""The profile that a method gives."""

from collections.abc import Sequence

from ..model.channel import Channel
from ..model.design import Design
from .combined import profile_of
from .profile import Profile
from .regularised import Regularised
from .rules import Average, CrossValidated, Stepwise, WideSignificance


def is_envelope(design: Design) -> bool:
    return design.method not in ("step", "avg", "ridge", "lasso") and design.penalty != "cv"


def profile_for(design: Design, channels: Sequence[Channel], seed: int) -> Profile:
    profile = profile_of(channels)
    if design.method == "step":
        profile = Stepwise(profile, seed)
    elif design.method == "avg":
        profile = Average(profile, seed)
    elif design.method in ("ridge", "lasso"):
        profile = Regularised(profile, seed, kind=str(design.method))
    elif design.penalty == "cv":
        profile = CrossValidated(profile, seed)
    return WideSignificance(profile, seed) if design.pvalue_from == "wide" else profile
