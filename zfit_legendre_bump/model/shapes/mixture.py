"""A signal that is a sum of shapes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...spectrum import Floats
from ..parameters import Fixed, at_masses, check_fixed
from .base import BoundShape, Signal

ROUNDING = 0.015  # by which published shares may miss a sum of 1


@dataclass(frozen=True)
class Mixture(Signal):
    """A sum of signal shapes.

    Parameters
    ----------
    parts : list of (share, shape)
        Each share is a number or a function of the test mass, and they must add up to 1.

    Examples
    --------
    >>> import zfit_legendre_bump as lb
    >>> signal = lb.Mixture([(0.7, lb.CrystalBall(2.0, 1.5, 5)), (0.3, lb.Gaussian(4.0))])
    >>> round(signal.sigma_at(100.0), 1)
    2.5
    """

    parts: Sequence[tuple[Fixed, Signal]]

    def __post_init__(self) -> None:
        try:
            parts = tuple((share, shape) for share, shape in self.parts)
        except (TypeError, ValueError):
            parts = ()
        if not parts or not all(isinstance(shape, Signal) for _, shape in parts):
            raise InputError(
                "A Mixture takes a list of (share, shape), with shapes such as lb.Gaussian(2.0), "
                f"and not {self.parts!r}."
            )
        for share, _ in parts:
            check_fixed("A share of a Mixture", share)
        object.__setattr__(self, "parts", parts)
        if not any(callable(share) for share, _ in parts):
            self._shares(np.zeros(1))

    def _shares(self, masses: Floats) -> Floats:
        """The share of each part at each mass, (part, mass), checked and scaled to a sum of 1."""
        shares = np.array([at_masses("A share", share, masses) for share, _ in self.parts])
        sums = shares.sum(axis=0)
        wrong = (shares < 0).any(axis=0) | (np.abs(sums - 1) > ROUNDING)
        if wrong.any():
            raise InputError(
                f"The shares of a Mixture are {shares[:, wrong.argmax()].tolist()}. They must add up "
                "to 1, and none may be negative."
            )
        return shares / sums

    @property
    def floats(self) -> bool:
        return any(shape.floats for _, shape in self.parts)

    def resolution(self, masses: Floats) -> Floats:
        """The σ of the one Gaussian that is as easy to see as this sum of Gaussians, by ∫ s²."""
        shares = self._shares(masses)
        sigmas = np.array([shape.resolution(masses) for _, shape in self.parts])
        overlaps = shares[:, None] * shares * np.sqrt(2) / np.hypot(sigmas[:, None], sigmas)
        return 1 / overlaps.sum(axis=(0, 1))

    def fractions(self, edges: Floats, masses: Floats) -> Floats:
        each = np.array([shape.fractions(edges, masses) for _, shape in self.parts])
        return (self._shares(masses)[..., None] * each).sum(axis=0)

    def bind(self, edges: Floats, mass: float) -> BoundShape:
        shares = self._shares(np.array([mass]))[:, 0]
        bound = [shape.bind(edges, mass) for _, shape in self.parts]
        nuisances = tuple(
            nuisance._replace(name=f"part{number}_{nuisance.name}")
            for number, part in enumerate(bound, 1)
            for nuisance in part.nuisances
        )
        ends = np.cumsum([len(part.nuisances) for part in bound])[:-1]

        def fractions(values: Floats) -> Floats:
            pairs = zip(bound, np.split(values, ends), strict=True)
            return shares @ np.array([part.fractions(its_values) for part, its_values in pairs])

        return BoundShape(nuisances, fractions)
