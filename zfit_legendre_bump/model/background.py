"""The wide background model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..errors import InputError, checked_choice, checked_count
from .components import Component

if TYPE_CHECKING:
    from .plan import Plan


@dataclass(frozen=True, kw_only=True)
class LegendreBackground:
    """The Legendre modes up to lmax, further odd ones up to odd_lmax, and any components.

    The modes add up to the background, or to its logarithm with link="log", or to a factor on
    `shape`. A bare shape among the components has a free yield. adapt=True chooses the link, the
    window and the modes along the spectrum; a Plan, or the path of one, repeats a frozen choice.
    """

    lmax: int = 10
    odd_lmax: int | None = None
    link: str = "linear"
    shape: Any = None
    components: Sequence[Any] = ()
    adapt: "bool | Plan | str" = False

    def __post_init__(self) -> None:
        checked_count("lmax", self.lmax)
        if self.odd_lmax is not None:
            checked_count("odd_lmax", self.odd_lmax, least=max(self.lmax - 1, 0))
        checked_choice("link", self.link, ("linear", "log"))
        if self.shape is not None and (self.link == "log" or self.adapt):
            raise InputError("Modes that multiply a shape are linear: drop link='log' and adapt.")
        if not isinstance(self.components, list | tuple):
            raise InputError(f"components must be a list, not {self.components!r}.")
        wrapped = tuple(c if isinstance(c, Component) else Component(c) for c in self.components)
        object.__setattr__(self, "components", wrapped)

    @property
    def modes(self) -> tuple[int, ...]:
        further = range(self.lmax + 1, (self.odd_lmax or 0) + 1)
        return (*range(self.lmax + 1), *(mode for mode in further if mode % 2))
