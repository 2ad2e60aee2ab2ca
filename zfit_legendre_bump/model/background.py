"""The wide background model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import InputError, checked_count
from .components import Component


@dataclass(frozen=True, kw_only=True)
class LegendreBackground:
    """The Legendre modes up to lmax, further odd ones up to odd_lmax, and any components.

    A bare shape among the components has a free yield.
    """

    lmax: int = 10
    odd_lmax: int | None = None
    components: Sequence[Any] = ()

    def __post_init__(self) -> None:
        checked_count("lmax", self.lmax)
        if self.odd_lmax is not None:
            checked_count("odd_lmax", self.odd_lmax, least=max(self.lmax - 1, 0))
        if not isinstance(self.components, list | tuple):
            raise InputError(f"components must be a list, not {self.components!r}.")
        wrapped = tuple(c if isinstance(c, Component) else Component(c) for c in self.components)
        object.__setattr__(self, "components", wrapped)

    @property
    def modes(self) -> tuple[int, ...]:
        further = range(self.lmax + 1, (self.odd_lmax or 0) + 1)
        return (*range(self.lmax + 1), *(mode for mode in further if mode % 2))
