"""The problems of several categories side by side, with the pulls that tie them together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..solver.compiler import WIDTH
from ..solver.joint import state
from ..solver.joint.state import JointProblems
from ..solver.problem import Problems
from ..spectrum import Floats
from .assembly import problems_for
from .category import Category
from .parameters import Floating
from .signals import CrystalBall, DoubleCrystalBall, Gaussian
from .systematics import Pull, Systematics, knots, pulls_of
from .windows import Windows

MOST_SUBMODELS = 1024
WIDEST_PRIOR = 0.15  # of a floating σ, relative: it then stays positive wherever a fit may go


@dataclass(frozen=True)
class _Summed(Systematics):
    """Several pulls as one of each kind, with their sizes added in quadrature."""

    pulls: tuple[Pull, ...] = ()

    def sizes(self, name: str, masses: Floats) -> Floats:
        return np.linalg.norm([own.systematics.sizes(name, masses) for own in self.pulls], axis=0)

    def variations(self, masses: Floats, sigmas: Floats) -> list[Floats]:
        return list(
            np.linalg.norm(
                [own.systematics.variations(masses, sigmas) for own in self.pulls], axis=0
            )
        )


def _relative_error(sigma: Floating, mass: float) -> float:
    own = sigma.at("sigma", mass)
    return own.error / own.value


def floating_width(category: Category) -> Pull | None:
    """A constrained σ that is all that floats in a peak stretches it, as a pull does."""
    signal: Any = category.signal
    if type(signal) not in (Gaussian, CrystalBall, DoubleCrystalBall) or getattr(
        signal, "support", None
    ):
        return None
    sigma, others = signal.sigma, replace(signal, sigma=1.0)
    plain = (
        isinstance(sigma, Floating)
        and tuple(sigma.limits) == (None, None)
        and not others.floats
        and signal.shift == 0
    )
    if (
        not plain
        or category.pulls
        or category.systematics != Systematics()
        or any(c.shape.floats for c in category.components)
    ):
        return None
    return Pull(
        "sigma", Systematics(resolution=lambda mass: min(_relative_error(sigma, mass), 0.3)), False
    )


def can_stack(categories: Sequence[Category]) -> bool:
    """Is it both possible and worth while?"""

    def suits(own: Category) -> bool:
        linear = (
            (own.background.link == "linear" or own.background.adapt is True)
            and not own.constraints
            and not own.method.profile
        )
        return (
            linear
            and (not own.shapes_float or bool(floating_width(own)))
            and len(own.family.submodels) <= MOST_SUBMODELS
        )

    first = categories[0]
    return all(map(suits, categories)) and (
        len(categories) > 1 or first.floats or first.systematics.varies_signal
    )


class Stack(NamedTuple):
    joint: JointProblems
    each: list[Problems]  # of each category alone, with its uncertainties; they test the wide model
    pulls: int  # how many the data have
    usable: np.ndarray  # for each mass


def _alone(category: Category, pulls: Sequence[Pull]) -> Category:
    if not category.floats:
        return category
    signal: Any = category.signal
    signal = replace(signal, sigma=signal.sigma.value) if signal.floats else signal
    summed = _Summed(efficiency=0.01, pulls=tuple(pulls)) if pulls else Systematics()
    return replace(category, signal=signal, pulls=(), systematics=summed)


def _pull_rows(
    category: Category, pulls: Sequence[Pull], seen: dict[Any, int], sides: int
) -> tuple[list[int], int, int]:
    """Among a channel's side rows: each new pull's, the first of the others, and the number of all."""
    new = [own for own in pulls if not (own.shared and own.name in seen)]
    if category.floats:
        return list(range(len(new))), len(new), len(new) + sides
    names = [
        name.removesuffix("_pull") for name in category.linear_names[sides - category.soft_terms :]
    ]
    return [sides + names.index(own.name) for own in new], 0, sides + len(names)


def stacked(
    categories: Sequence[Category], windows: Sequence[Windows], whole_spectra: bool
) -> Stack:
    """The counts will be those of whole spectra side by side, or else those of the one window of each."""
    own_pulls = [
        [width] if (width := floating_width(c)) else [*pulls_of(c.systematics), *c.pulls]
        for c in categories
    ]
    alone = list(map(_alone, categories, own_pulls))
    each = list(map(problems_for, alone, windows))
    masses, count = len(windows[0].masses), len(categories)
    components = [sum(c.has_column for c in own.components) for own in categories]
    # The side rows that the joint solver keeps: the soft modes' and then the components'.
    sides = [category.soft_terms + k for category, k in zip(categories, components, strict=True)]
    sizes = [k + len(own.family.modes) for k, own in zip(components, alone, strict=True)]
    rows = max(own.source.shape[1] + k for own, k in zip(each, sides, strict=True))
    rows += -rows % WIDTH
    size, models = max(*sizes, 1), max(len(own.members) for own in each)
    layout, members = np.zeros((count, 6), np.int64), np.zeros((count, models, size), bool)
    columns, by_row = (
        np.zeros((masses, count, size, rows)),
        np.zeros((masses, count, state.BY_ROW, rows)),
    )
    source, extents = (
        np.zeros((masses, count, rows), np.int64),
        np.zeros((masses, count, 3), np.int64),
    )
    costs, tables = (
        np.zeros((masses, count, models)),
        np.zeros((masses, count, 2, max(own.curves.cumulative.shape[1] for own in each))),
    )
    keys = [
        [own.name if own.shared else (c, own.name) for own in pulls]
        for c, pulls in enumerate(own_pulls)
    ]
    places = {key: k for k, key in enumerate(dict.fromkeys(key for own in keys for key in own))}
    effects, linear = (
        np.zeros((masses, count, state.SHAPES, len(places))),
        np.zeros(len(places), np.int64),
    )
    seen: dict[Any, int] = {}
    first_count, first_pull, usable = 0, 0, np.ones(masses, bool)
    for c, (category, own, window, k) in enumerate(
        zip(categories, each, windows, components, strict=True)
    ):
        kept, width, inside = (
            np.r_[:k, own.curves.first_mode : own.columns.shape[1] - 1],
            own.source.shape[1],
            own.inside,
        )
        new_rows, first_side, all_rows = _pull_rows(category, own_pulls[c], seen, sides[c])
        seen |= zip(
            (key for key in keys[c] if key not in seen),
            (first_pull + row for row in new_rows),
            strict=True,
        )
        varies, spurious = (
            len(own.curves.variations) > 0,
            any(pull.systematics.spurious != 0 for pull in own_pulls[c]),
        )
        family = alone[c].family
        shared = sizes[c] - (own.columns.shape[1] - 1 - own.shared)
        layout[c] = (
            sizes[c],
            shared,
            family.competing,
            len(own.members),
            varies * own.curves.cumulative.shape[1],
            4 if spurious else 3 if varies else 1,
        )
        members[c, : len(own.members), : sizes[c]] = own.members[:, kept]
        costs[:, c, : len(own.members)] = own.penalty[:, None] * (
            own.members[:, kept] @ own.charges[kept] + 1
        )
        np.multiply(own.columns[:, kept], inside[:, None], out=columns[:, c, : sizes[c], :width])
        by_row[:, c, state.OFFSET, :width], by_row[:, c, state.NOMINAL, :width] = (
            own.offset * inside,
            own.columns[:, -1] * inside,
        )
        source[:, c, :width] = first_count + (own.source if whole_spectra else np.arange(width))
        extents[:, c] = np.column_stack([own.bins, own.bins + sides[c], own.middle])
        for row in range(sides[c]):
            at, terms = (np.arange(masses), c, own.bins + row), own.side_terms[:, row]
            columns[at[0], c, : sizes[c], at[2]] = own.side_rows[:, row, kept]
            source[at] = first_pull + first_side + row
            by_row[
                at[0],
                c,
                [[state.NOMINAL], [state.WEIGHT], [state.SPREAD], [state.LOWER], [state.UPPER]],
                at[2],
            ] = terms.T
        if own_pulls[c]:
            given = window.masses, window.sigmas, category.efficiencies(window.masses)
            found = np.transpose([pull.effects(*given) for pull in own_pulls[c]])
            if category.signal.floats:
                found[:, 1], linear[places[keys[c][0]]] = np.expm1(found[:, 1]), 1
                usable &= found[:, 1, 0] <= WIDEST_PRIOR
            found[:, 2] /= (
                0.5 * category.window * window.sigmas[:, None] * np.diff(knots(category.window)[:2])
            )
            effects[:, c][..., [places[key] for key in keys[c]]] = found
        if varies:
            tables[:, c, :, : layout[c, state.KNOTS]] = own.curves.cumulative.transpose(0, 2, 1)
            by_row[:, c, state.FACTOR, :width] = own.curves.signal_factor
            by_row[:, c, state.LOWS : state.HIGHS + 1, :width] = own.curves.signal_ends
        first_count += len(category.spectrum.counts) if whole_spectra else own.bins.item()
        first_pull += all_rows
    joint = JointProblems(
        layout,
        members.reshape(-1, size),
        columns.reshape(masses, -1, rows),
        by_row.reshape(masses, -1, rows),
        source,
        extents,
        costs,
        tables.reshape(masses, 2 * count, -1),
        effects.reshape(masses, state.SHAPES * count, -1),
        np.array([seen[key] for key in places], np.int64),
        linear,
    )
    return Stack(joint, each, first_pull, usable)
