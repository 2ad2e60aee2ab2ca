"""Histograms and trees in ROOT files."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import uproot

from ...errors import InputError
from ...spectrum import Spectrum
from ..events import Events, Selection
from ..files import replacing
from ..histogram_checks import checked_histogram
from .trees import tree_events


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The open ROOT file. Any error of uproot's while it is open becomes an InputError."""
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


@contextmanager
def _tree(path: Path, name: str) -> Iterator[Any]:
    """The tree of this name, while its file is open."""
    with opened(path) as file:
        yield file[name]


def contents(file: Any) -> dict[str, str]:
    """The class of each object, by its path without the cycle."""
    classes = {name.rpartition(";")[0]: kind for name, kind in file.classnames().items()}
    return {name: kind for name, kind in classes.items() if not kind.startswith("TDirectory")}


def listing(classes: dict[str, str]) -> str:
    """A sentence that names the objects of a file and their classes, for an error message."""
    names = [f"{name} ({kind})" for name, kind in classes.items()]
    more = f" and {len(names) - 30} more" if len(names) > 30 else ""
    return f"The file holds: {', '.join(names[:30]) or 'nothing'}{more}."


def _histogram(histogram: Any) -> Spectrum:
    """The checked spectrum of a histogram, with a note of any events in its flow bins."""
    spectrum = checked_histogram(histogram)
    flow = histogram.values(flow=True)[[0, -1]].sum()
    return spectrum._with_notes(f"left out {flow:g} events in the flow bins") if flow else spectrum


def read_root(path: Path, name: str | None, asked: Selection) -> Spectrum | Events:
    """A histogram, or TREE/BRANCH. Without a name it is the only TH1, or else the only object."""
    with opened(path) as file:
        classes = contents(file)
        if name is None:
            histograms = [key for key, kind in classes.items() if kind.startswith("TH1")]
            if len(histograms) != 1 and len(classes) != 1:
                raise InputError(
                    f"Name a 1D histogram or a branch, as FILE:OBJECT. {listing(classes)}"
                )
            name = next(iter(histograms or classes))
        parts = name.strip("/").split("/")
        for depth in range(1, len(parts) + 1):
            key = "/".join(parts[:depth])
            kind = classes.get(key.partition(";")[0], "")
            if kind.endswith(("TTree", "RNTuple", "TNtuple", "TNtupleD")) and key in file:
                branch = "/".join(parts[depth:])
                return tree_events(partial(_tree, path, key), f"{path}:{key}", branch, asked)
        if not kind or name not in file:
            raise InputError(f"There is no histogram or tree {name!r}. {listing(classes)}")
        # Other histograms go on, to be refused with advice that suits them.
        if not kind.startswith(("TH1", "TH2", "TH3", "TProfile")):
            raise InputError(f"{name} is a {kind}, not a histogram or a tree. {listing(classes)}")
        asked.check_none()
        return _histogram(file[name])


def write_histogram(path: Path, name: str, spectrum: Spectrum) -> None:
    """Write a new ROOT file with the counts alone, which suits only unweighted events."""
    import boost_histogram as bh

    axis = bh.axis.Variable(spectrum.edges)
    axis.label = spectrum.label
    histogram = bh.Histogram(axis)
    histogram.view()[:] = spectrum.counts
    with replacing(path) as draft, uproot.recreate(draft) as file:
        file[name] = histogram
