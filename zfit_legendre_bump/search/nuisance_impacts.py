"""The fits behind the pulls and the impacts of the constrained parameters."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..inference.model_at_mass import ModelAtMass
from ..inference.profiles.choosing import profile_of
from ..inference.profiles.landscape import Landscape
from ..inference.profiles.profile import EVERYWHERE, Quantities
from ..inference.profiles.settled_profile import SettledProfile
from ..model.parameters import Nuisance
from ..results.impacts import Impacts
from ..results.table import as_columns
from ..solver import problem as field


def _in_words(nuisance: Nuisance) -> str:
    """The name of a nuisance parameter, for a table or a plot."""
    name = nuisance.name.removesuffix("_pull")
    return name.replace("common_", "common ").replace("mass_scale", "mass scale")


def _pull_and_impact(profile: SettledProfile, nuisance: Nuisance) -> dict[str, float]:
    """profile is a function of that nuisance."""
    row = profile.rows(Quantities(level=1.0))[0]
    low, best, high = row[[field.LOW, field.YIELD, field.HIGH]]
    held = np.clip([low, best, high], nuisance.low, nuisance.high)
    down, middle, up = (profile.solutions(value, value)[0].strength for value in held)
    return {
        "pull": (best - nuisance.value) / nuisance.error,
        "pull_error": (high - low) / (2 * nuisance.error),
        "impact_up": up - middle,
        "impact_down": down - middle,
    }


def impacts_at(local: ModelAtMass) -> Impacts:
    """The submodels stay those of the best fit, since a switch would make the yield jump."""
    envelope = profile_of(local.channels())
    families = [(fit.submodel, fit.submodel + 1) for fit in envelope.solutions(*EVERYWHERE)]
    selected = SettledProfile(envelope.channels, families)
    landscape = Landscape(envelope.channels)
    names = {category.index: category.name for category in local.categories}
    rows: list[dict[str, Any]] = []
    for key, nuisance in zip(landscape.keys, landscape.nuisances, strict=True):
        if nuisance.error == math.inf:
            continue
        name = _in_words(nuisance)
        if isinstance(key, tuple) and len(local.categories) > 1:
            name = f"{names[key[0]]}: {name}"
        rows.append({"name": name} | _pull_and_impact(replace(selected, tested=key), nuisance))
    if not rows:
        raise InputError(
            "This fit has no systematic uncertainty, and no constrained shape parameter."
        )
    rows.sort(key=lambda row: -max(abs(row["impact_up"]), abs(row["impact_down"])))
    return Impacts(as_columns(rows))
