"""Histograms and trees in ROOT files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import uproot

from ..errors import InputError, checked_choice
from ..spectrum import Floats, Spectrum, as_spectrum
from .binning import check_not_density
from .cuts import Cut
from .events import CHUNK, Events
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


def _branches(tree: Any) -> list[str]:
    return [name for name in tree.keys() if "._" not in name]  # noqa: SIM118 (it is no dict)


def _tree_events(path: Path, tree: str, branch: str, cut: Cut | None, held: list[str]) -> Events:
    needed = sorted({branch} | (cut.branches if cut else set()))
    if not branch:
        raise InputError(
            f"Name the branch of the mass, as FILE:{tree}/BRANCH. It has: {', '.join(held)}."
        )
    for name in needed:
        checked_choice("branch", name, held)

    def chunks() -> Iterator[Floats]:
        import awkward as ak

        with opened(path) as file:
            for chunk in file[tree].iterate(filter_name=needed, step_size=CHUNK):
                arrays = {name: chunk[name] for name in needed}
                masses = arrays[branch]
                if cut:
                    try:  # as lists, a value for the event applies to each of its masses
                        lists = {
                            name: ak.from_regular(own, axis=None) for name, own in arrays.items()
                        }
                        masses, passed = ak.broadcast_arrays(lists[branch], cut(lists))
                    except ValueError as error:
                        raise InputError(f"The cut does not suit {branch!r}: {error}") from error
                    if masses.ndim > arrays[branch].ndim:
                        raise InputError("The cut has several values for each mass.")
                    masses = masses[passed]
                flat = np.asarray(ak.flatten(masses, axis=None))
                if flat.dtype.kind not in "fiu" or "string" in str(masses.type):
                    raise InputError(f"The branch {branch!r} does not hold numbers.")
                yield flat.astype(float)

    return Events(f"{path}:{tree}", branch, chunks)


def _histogram(histogram: Any, kind: str) -> Spectrum:
    spectrum, label = as_spectrum(histogram), histogram.axis().member("fTitle")
    if (spectrum.counts == SATURATION.get(kind)).any():
        raise InputError(
            f"A bin holds {SATURATION[kind]:,} events, where a {kind} stops counting. Fill a TH1D instead."
        )
    if spectrum.variances is not None:
        check_not_density(histogram.member("fYaxis").member("fTitle"), label, spectrum.edges)
    return Spectrum(spectrum.counts, spectrum.edges, label=label, variances=spectrum.variances)


def read_root(path: Path, name: str | None, cut: str | None) -> Spectrum | Events:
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
            own = "/".join(parts[:depth])
            kind = classes.get(own.partition(";")[0], "")
            if kind.endswith(("TTree", "RNTuple", "TNtuple", "TNtupleD")) and own in file:
                branch = "/".join(parts[depth:])
                return _tree_events(
                    path, own, branch, Cut(cut) if cut else None, _branches(file[own])
                )
        if not kind or name not in file:
            raise InputError(f"There is no histogram or tree {name!r}. {listing(classes)}")
        if not kind.startswith(("TH1", "TH2", "TH3", "TProfile")):
            raise InputError(f"{name} is a {kind}, not a histogram or a tree. {listing(classes)}")
        if cut is not None:
            raise InputError("A cut needs a TTree or an RNTuple.")
        return _histogram(file[name], kind)


def write_histogram(path: Path, name: str, spectrum: Spectrum) -> None:
    import boost_histogram as bh

    axis = bh.axis.Variable(spectrum.edges)
    axis.label = spectrum.label
    histogram = bh.Histogram(axis)
    histogram.view()[:] = spectrum.counts
    with replacing(path) as draft, uproot.recreate(draft) as file:
        file[name] = histogram
