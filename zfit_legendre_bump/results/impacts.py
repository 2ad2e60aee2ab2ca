"""The pulls of the constrained parameters, and what each does to the yield."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..inference.descent import Landscape
from ..inference.floating import DescentProfile, profile_of
from ..inference.joint import ModelAtMass
from ..inference.profile import EVERYWHERE, Quantities
from ..solver import problem as field
from .table import Table, as_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Impacts(Table):
    """One row for each nuisance parameter, the most important first.

    pull and pull_error are in units of its constraint. impact_up and impact_down are the changes of the
    yield when it is held at the ends of its fitted 68% interval.
    """

    def plot(self, *, figure: "Figure | None" = None) -> "Figure":
        """Draw the pulls beside the impacts.

        Parameters
        ----------
        figure : matplotlib.figure.Figure, optional
            An empty figure to draw in. By default pyplot makes one.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from ..plotting.maps import plot_impacts

        return plot_impacts(self._columns, figure)


def impacts_at(local: ModelAtMass) -> Impacts:
    """The submodels stay those of the best fit, since a switch would make the yield jump."""
    categories = local.categories
    envelope = profile_of(local.channels())
    fits, space = envelope.solutions(*EVERYWHERE), Landscape(envelope.channels)
    selected = DescentProfile(envelope.channels, [(fit.submodel, fit.submodel + 1) for fit in fits])
    rows: list[dict[str, Any]] = []
    for key, own in zip(space.keys, space.nuisances, strict=True):
        if own.error == math.inf:
            continue
        profile = replace(selected, tested=key)
        low, best, high = profile.rows(Quantities(level=1.0))[
            0, [field.LOW, field.YIELD, field.HIGH]
        ]
        down, middle, up = (
            profile.solutions(at, at)[0].strength
            for at in np.clip([low, best, high], own.low, own.high)
        )
        name = (
            own.name.removesuffix("_pull")
            .replace("common_", "common ")
            .replace("mass_scale", "mass scale")
        )
        if not own.shared and len(categories) > 1:
            name = f"{categories[key[0]].name}: {name}"
        pull = {
            "pull": (best - own.value) / own.error,
            "pull_error": (high - low) / (2 * own.error),
        }
        rows.append(
            {"name": name} | pull | {"impact_up": up - middle, "impact_down": down - middle}
        )
    if not rows:
        raise InputError(
            "This fit has no systematic uncertainty, and no constrained shape parameter."
        )
    return Impacts(
        as_columns(
            sorted(rows, key=lambda row: -max(abs(row["impact_up"]), abs(row["impact_down"])))
        )
    )
