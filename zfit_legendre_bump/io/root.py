"""Histograms in ROOT files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import uproot

from ..errors import InputError
from ..spectrum import Spectrum, as_spectrum
from .files import replacing

# The counts at which each kind of TH1 stops counting.
SATURATION = {"TH1C": 127, "TH1S": 32767, "TH1I": 2**31 - 1, "TH1F": 2**24}


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    try:
        with path.open("rb") as stream, uproot.open(stream) as file:
            if file.file.fEND > path.stat().st_size:
                raise InputError("The ROOT file is truncated. Copy it again.")
            yield file
    except InputError:
        raise
    except Exception as error:  # uproot and its decompressors raise many kinds
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"This is not a ROOT file, or it is damaged: {reason}.") from error


def contents(file: Any) -> dict[str, str]:
    """The class of each object, by its path without the cycle."""
    classes = {name.rpartition(";")[0]: kind for name, kind in file.classnames().items()}
    return {name: kind for name, kind in classes.items() if not kind.startswith("TDirectory")}


def listing(classes: dict[str, str]) -> str:
    names = [f"{name} ({kind})" for name, kind in classes.items()]
    more = f" and {len(names) - 30} more" if len(names) > 30 else ""
    return f"The file holds: {', '.join(names[:30]) or 'nothing'}{more}."


def read_root(path: Path, name: str | None) -> Spectrum:
    with opened(path) as file:
        classes = contents(file)
        if name is None:
            histograms = [key for key, kind in classes.items() if kind.startswith("TH1")]
            if len(histograms) != 1 and len(classes) != 1:
                raise InputError(f"Name a 1D histogram, as FILE:OBJECT. {listing(classes)}")
            name = next(iter(histograms or classes))
        kind = classes.get(name.strip("/").partition(";")[0])
        if kind is None or name not in file:
            raise InputError(f"There is no histogram {name!r}. {listing(classes)}")
        if not kind.startswith(("TH1", "TH2", "TH3", "TProfile")):
            raise InputError(f"{name} is a {kind}, not a histogram. {listing(classes)}")
        histogram = file[name]
        spectrum = as_spectrum(histogram)
        if (spectrum.counts == SATURATION.get(kind)).any():
            raise InputError(
                f"A bin holds {SATURATION[kind]:,} events, where a {kind} stops counting. "
                "Fill a TH1D instead."
            )
        return Spectrum(spectrum.counts, spectrum.edges, label=histogram.axis().member("fTitle"))


def write_histogram(path: Path, name: str, spectrum: Spectrum) -> None:
    import boost_histogram as bh

    axis = bh.axis.Variable(spectrum.edges)
    axis.label = spectrum.label
    histogram = bh.Histogram(axis)
    histogram.view()[:] = spectrum.counts
    with replacing(path) as draft, uproot.recreate(draft) as file:
        file[name] = histogram
