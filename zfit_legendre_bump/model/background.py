"""The wide background model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, checked_choice, checked_count
from ..spectrum import Floats
from .shapes.components import Component

if TYPE_CHECKING:
    from .plan import Plan

HIGHEST_MODE = 100


@dataclass(frozen=True, kw_only=True)
class LegendreBackground:
    """The wide model: the largest background that the fit considers.

    Parameters
    ----------
    lmax : int
        The highest Legendre mode.
    odd_lmax : int, optional
        Adds the odd modes beyond lmax, up to this one.
    link : {"linear", "log"}
        Whether the modes add up to the background or to its logarithm.
    shape : histogram, Density or zfit PDF, optional
        A fixed shape that the modes multiply.
    components : list of Component or shape
        Further terms in every submodel. A bare shape has a free yield.
    adapt : bool, Plan or path
        True takes the background from one curve through the whole spectrum, whose roughness the
        data choose, blind. A plan repeats a frozen choice. An lmax other than 10 then limits the
        curve to as many parameters in a window as there would be modes.
    coordinate : {"linear", "log"} or function, optional
        The variable in which the modes are a density: the mass, its logarithm, or any rising
        function of an array of masses. By default it is the mass, and with adapt its logarithm.
    lump : bool
        With adapt, whether the fit may add a wide lump under the signal. That guards against a
        shoulder too weak to be seen. False assumes, as a fit made by hand does, that there is none.

    Examples
    --------
    >>> LegendreBackground(lmax=4, odd_lmax=7).modes
    (0, 1, 2, 3, 4, 5, 7)
    """

    lmax: int = 10
    odd_lmax: int | None = None
    link: str = "linear"
    shape: Any = None
    components: Sequence[Any] = ()
    adapt: "bool | Plan | str" = False
    coordinate: str | Callable[[Floats], Floats] | None = None
    lump: bool = True

    def __post_init__(self) -> None:
        checked_count("lmax", self.lmax, most=HIGHEST_MODE)
        if self.odd_lmax is not None:
            checked_count("odd_lmax", self.odd_lmax, least=max(self.lmax - 1, 0), most=HIGHEST_MODE)
        checked_choice("link", self.link, ("linear", "log"))
        if not (self.coordinate is None or callable(self.coordinate)):
            checked_choice("coordinate", self.coordinate, ("linear", "log"))
        if self.shape is not None and self.link == "log":
            raise InputError("Modes that multiply a shape are linear: drop link='log'.")
        if not isinstance(self.lump, bool | np.bool_):
            raise InputError(f"lump must be True or False, not {self.lump!r}.")
        if not (self.lump or self.adapt):
            raise InputError(
                "Only adapt has a lump. Add adapt=True (--adapt), or leave out lump=False."
            )
        if not isinstance(self.components, list | tuple):
            raise InputError(f"components must be a list, not {self.components!r}.")
        wrapped = tuple(c if isinstance(c, Component) else Component(c) for c in self.components)
        object.__setattr__(self, "components", wrapped)

    @property
    def modes(self) -> tuple[int, ...]:
        """The degrees of its Legendre modes: all up to lmax, and then the odd ones up to odd_lmax."""
        further = range(self.lmax + 1, (self.odd_lmax or 0) + 1)
        return (*range(self.lmax + 1), *(mode for mode in further if mode % 2))
