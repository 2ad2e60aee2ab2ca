"""What lmax="auto" has chosen for one background and one data set."""

from typing import Any, NamedTuple

from ...inference.soft_modes.widths import FREE

STIFFER = 0.01  # widths this much narrower let no mode follow a peak


class SoftModes(NamedTuple):
    """The widths of the constraints on the coefficients, and what they were chosen for."""

    widths: tuple[float, ...]  # of a Gaussian for each mode; the further modes are 0
    start: tuple[float, ...]  # the coefficients that fit the sidebands
    in_effect: float  # how many modes the data determine, and not their constraints
    fits: bool  # do the modes describe the sidebands?
    data: Any  # the key of the sample
    events: float
    shapes: tuple[tuple[str, float], ...]  # the parameters of the other terms, by name
    floating: frozenset[str]  # the names of all the parameters that floated
    centres: tuple[float, ...] = ()  # of the constraints for an Asimov set; otherwise they are 0

    def constraint(self, mode: int) -> tuple[float, float]:
        """Its centre and its width."""
        return self.centres[mode] if self.centres else 0.0, self.widths[mode]

    @property
    def is_soft(self) -> bool:
        """True if it has any mode beyond those that are free."""
        return len(self.widths) > FREE

    def stiff(self) -> "SoftModes":
        narrowed = [STIFFER * width for width in self.widths[FREE:]]
        return self._replace(widths=(*self.widths[:FREE], *narrowed))

    @property
    def lmax(self) -> int:
        return len(self.widths) - 1
