"""The values of settings that are more than a number or a word. None of them reads a file."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

Interval: TypeAlias = tuple[float, float]


@dataclass(frozen=True)
class Percentage:
    percent: float

    def __str__(self) -> str:
        return f"{self.percent:.12g}%"


@dataclass(frozen=True)
class Table:
    """A quantity that a file gives against the mass."""

    source: str  # FILE or FILE:COLUMN

    def __str__(self) -> str:
        return self.source


Amount: TypeAlias = float | Percentage | Table
Uncertainty: TypeAlias = Amount | tuple[Amount, Amount]  # a pair is the changes at −1σ and at +1σ


class TemplateFile(NamedTuple):
    """A histogram of the signal, simulated at this mass."""

    mass: float
    source: str


Shape: TypeAlias = str | tuple[TemplateFile, ...]  # a text is such as "crystal-ball:1,5"


@dataclass(frozen=True)
class NuisanceParameter:
    """Its name, and what it changes."""

    name: str
    efficiency: Uncertainty | None = None
    resolution: Uncertainty | None = None
    mass_scale: Uncertainty | None = None
    spurious: Uncertainty | None = None
    shapes: tuple[Shape, Shape] | None = None  # the signal at −1σ and at +1σ

    @property
    def sizes(self) -> dict[str, Uncertainty | None]:
        """Each effect but that on the shape, by its name in `Systematics`."""
        return {
            "efficiency": self.efficiency,
            "resolution": self.resolution,
            "mass_scale": self.mass_scale,
            "spurious": self.spurious,
        }

    @property
    def templates(self) -> list[TemplateFile]:
        """Those of both shapes."""
        simulated = [shape for shape in self.shapes or () if not isinstance(shape, str)]
        return [template for shape in simulated for template in shape]


@dataclass(frozen=True)
class Resonance:
    """A known peak. A width or a shape that is None is the signal's."""

    mass: float
    sigma: Amount | None = None
    shape: str | None = None
    is_mass_alone: bool = True  # only then does it take the signal's templates


def tables_in(*values: Uncertainty | None) -> Iterator[str]:
    """The source of each table among these values."""
    for value in values:
        if isinstance(value, tuple):
            yield from tables_in(*value)
        elif isinstance(value, Table):
            yield value.source
