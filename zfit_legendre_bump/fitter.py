"""From the designs of a search to profiles and rows at any masses."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .errors import FitError, InputError, VetoedError
from .inference import columns as table
from .inference.adaptation import choose, chosen
from .inference.columns import Columns
from .inference.methods import is_envelope, profile_for
from .inference.profile import EVERYWHERE, Profile, Wanted
from .model.design import Design
from .model.plan import Choice, Plan
from .model.windows import Windows
from .solver import problem as row
from .solver.batch import solve
from .solver.problem import Data, Problems
from .spectrum import Floats

MOST_NUMBERS = 2**21  # in the design matrices of one call of the solver
NOT_CONVERGED = (
    "The fit at mass {:g} did not converge, or its model cannot be positive in every bin."
)
Errors = dict[float, InputError | FitError]


class ToyOptions(NamedTuple):
    calculation: str
    seed: int


class Site(NamedTuple):
    """One test mass: the design and the window of each category."""

    designs: tuple[Design, ...]
    windows: list[Windows]
    problems: Problems | None = None  # in a batch, which has one category and any number of masses

    def profile(self, seed: int = 0, position: float | None = None) -> Profile:
        pairs = zip(self.designs, self.windows, strict=True)
        made = self.problems if position is None else None
        channels = [design.channel(own, position, made) for design, own in pairs]
        return profile_for(self.designs[0], channels, seed)

    def complete(self, wanted: Wanted) -> Wanted:
        """The limit that is wanted, and every other column."""
        return Wanted(
            1.0, wanted.alpha, wanted.limit_level, table.adequacy_cells(self.designs), True
        )

    def solved(self, wanted: Wanted) -> tuple["Site", Floats]:
        """As a batch, with the complete row of each mass. That needs no profile."""
        (design,), (windows,) = self.designs, self.windows
        problems = design.problems(windows)
        data = Data(design.counts, np.zeros((1, problems.side_rows.shape[1])))
        rows = solve(problems, data, self.complete(wanted).request(0, design.family.competing))
        return Site(self.designs, self.windows, problems), rows[0, :, 0]

    def columns(self, profile: Profile, rows: Floats) -> Columns:
        picked = [int(np.fmax(rows[0, row.SUBMODEL], 0))]
        if len(self.designs) > 1:
            picked = [fit.submodel for fit in profile.solutions(*EVERYWHERE)]
        modes = [d.family.submodels[m] for d, m in zip(self.designs, picked, strict=True)]
        return table.to_columns(self.designs, self.windows, rows, [table.mode_words(modes)])


@dataclass(frozen=True, eq=False)
class Fitter:
    designs: tuple[Design, ...]
    _choices: dict[float, tuple[Choice | None, ...]] = field(default_factory=dict)
    _variants: dict[tuple[int, Choice], Design] = field(default_factory=dict)

    @cached_property
    def adapts(self) -> bool:
        return any(design.background.adapt for design in self.designs)

    @cached_property
    def batched(self) -> bool:
        """Can the solver take many masses in one call?"""
        design = self.designs[0]
        plain = is_envelope(design) and design.pvalue_from == "envelope"
        return len(self.designs) == 1 and plain and not design.floats and not self.adapts

    @property
    def takes_fractions(self) -> bool:
        """Can it fit a noise-free spectrum? Cross validation needs whole events."""
        return self.designs[0].method not in ("ridge", "lasso") and self.designs[0].penalty != "cv"

    def choices(self, mass: float) -> tuple[Choice | None, ...]:
        """For each category; None if it does not adapt. Made once, so that toys honour it."""

        def choice(design: Design) -> Choice | None:
            adapt = design.background.adapt
            if isinstance(adapt, Plan):
                return adapt.at(mass, design.signal.sigma_at(mass))
            return (
                choose(design, mass)._replace(sigma=design.signal.sigma_at(mass)) if adapt else None
            )

        if mass not in self._choices:
            self._choices[mass] = tuple(map(choice, self.designs))
        return self._choices[mass]

    def site(self, mass: float) -> Site:
        designs = list(self.designs)
        for k, choice in enumerate(self.choices(mass) if self.adapts else ()):
            if choice:
                key = k, choice._replace(spurious=None, sigma=0.0)
                designs[k] = self._variants.get(key) or self._variants.setdefault(
                    key, chosen(designs[k], choice)
                )
        return Site(tuple(designs), [design.windows(np.array([mass])) for design in designs])

    def with_choices(self, columns: Columns) -> Columns:
        if not self.adapts:
            return columns
        made = (self._choices.get(mass, ()) for mass in columns["mass"].tolist())
        words = [" | ".join(c.words() if c else "as given" for c in own) for own in made]
        return columns | {"background": np.array(words)}

    def columns(self, masses: Floats, wanted: Wanted, seed: int) -> tuple[Columns, Errors]:
        """The asymptotic rows, and why any are missing."""
        errors: Errors = {}
        return self.with_choices(
            table.joined(list(self._pieces(masses, wanted, seed, errors)))
        ), errors

    def _pieces(
        self, masses: Floats, wanted: Wanted, seed: int, errors: Errors
    ) -> Iterator[Columns]:
        """Halve the list until it fits in memory, and until each bad mass stands alone."""
        try:
            if len(masses) == 1:
                site = self.site(float(masses[0]))
                profile = site.profile(seed)
                yield site.columns(profile, profile.rows(site.complete(wanted)))
                return
            if self.batched:
                windows = self.designs[0].windows(masses)
                if (
                    len(masses) * windows.bins.max() * self.designs[0].family.parameters
                    <= MOST_NUMBERS
                ):
                    yield self._batch(Site(self.designs, [windows]), wanted)
                    return
        except (InputError, FitError) as error:
            if len(masses) == 1:
                errors[float(masses[0])] = error.with_traceback(None)
                flag = "vetoed" if isinstance(error, VetoedError) else "failed"
                yield table.failed_columns(
                    masses[0], self.designs[0].signal.sigma_at(masses[0]), flag
                )
                return
        for half in np.array_split(masses, 2):
            yield from self._pieces(half, wanted, seed, errors)

    @staticmethod
    def _batch(site: Site, wanted: Wanted) -> Columns:
        (design,), (_, rows) = site.designs, site.solved(wanted)
        picked = np.fmax(rows[:, row.SUBMODEL], 0).astype(int)
        modes = table.in_words(picked, lambda m: table.mode_words([design.family.submodels[m]]))
        return table.to_columns(site.designs, site.windows, rows, modes)

    def null_spectra(self, columns: Columns, null: Any) -> list[Floats]:
        """The effective counts that each category expects without signal: given, or smoothed."""
        from .inference.null_spectrum import given_null, null_from_data

        if null is None:
            return [null_from_data(design, columns) for design in self.designs]
        given = [null] if len(self.designs) == 1 else list(null)
        if len(given) != len(self.designs):
            raise InputError(
                f"null must list a spectrum for each of the {len(self.designs)} categories."
            )
        return list(map(given_null, self.designs, given))

    @staticmethod
    def on_spectra(profile: Profile, spectra: Sequence[Floats]) -> Profile:
        counts = [
            own[channel.source] for own, channel in zip(spectra, profile.channels, strict=True)
        ]
        return profile.on(counts, [channel.data.pulls[0] for channel in profile.channels])
