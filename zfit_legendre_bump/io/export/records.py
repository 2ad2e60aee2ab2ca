"""The plain records that files and pictures are made from."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ...spectrum import Floats, Spectrum


class CurveRecord(NamedTuple):
    """A spectrum and its smooth background. The arrays are by bin, and in events."""

    spectrum: Spectrum
    expected: Floats
    error: Floats
    usable: NDArray[Any]  # False in a veto or a gap
    vetoes: Sequence[tuple[float, float]]
    signals: Mapping[float, Floats]  # to overlay, by mass
    name: str  # of the category
    is_the_model: bool  # False if the search does not use it


class TheoryRecord(NamedTuple):
    """A model's prediction, in the unit of the published limits."""

    masses: Floats
    values: Floats
    low: Floats  # the ends of its band
    high: Floats


class ScanRecord(NamedTuple):
    columns: Mapping[str, NDArray[Any]]
    values: Mapping[str, NDArray[Any]]  # the same, with yields and limits in the published unit
    label: str  # of the mass axis
    quantity: str  # what the values are; empty for a yield
    kind_of_limit: str  # such as "95% CLs"
    settings: Callable[[], dict[str, Any]]
    axis: str = ""  # the second column of a grid
    gev: float | None = None  # if the values are a dark photon's ε², the unit of the masses in GeV
    profiles: Mapping[str, Floats] | None = None  # the columns mass, yield and rise, and the axis
    doubtful: NDArray[Any] | None = None  # for each row, whether a flag puts its limit in doubt
    is_projected: bool = False  # it has expected values only
    curves: Sequence[CurveRecord] = ()  # of each distinct spectrum
    theory: TheoryRecord | None = None
    excluded: Sequence[
        tuple[str, str]
    ] = ()  # the title and the text of each set of excluded ranges


class ProfileRecord(NamedTuple):
    yields: Floats
    envelope: Floats
    submodels: list[Floats]
    interval: tuple[float, float]
    wide: tuple[float, float]  # the wide model's yield and error
