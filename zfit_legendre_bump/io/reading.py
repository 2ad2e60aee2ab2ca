"""lb.read: find the file, recognise its format, and check that it holds counts."""

import operator
import zipfile
from collections.abc import Callable, Sequence
from functools import reduce
from glob import glob
from os import PathLike, fspath
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..spectrum import Spectrum
from .events import Events, as_list_of_masses, binned
from .hepdata import read_hepdata
from .text_table import read_table
from .uhi_json import read_uhi

Source = str | PathLike[str]
MOST_UNPACKED = 2**30  # bytes in an .npz file

_COUNTS_KEYS = ("counts", "values", "hist", "contents", "arr_0")
_EDGES_KEYS = ("edges", "bin_edges", "bins", "arr_1")


def split_source(source: str | PathLike[str]) -> tuple[Path, str | None]:
    """FILE or FILE:OBJECT; either may have colons of its own."""
    text = fspath(source)
    cuts = [len(text), *(i for i in range(len(text) - 1, 0, -1) if text[i] == ":")]
    for cut in cuts:
        path = Path(text[:cut]).expanduser()
        if path.is_dir():
            raise InputError(f"{path} is a folder. {_listing(path)}")
        if path.exists():
            return path, text[cut + 1 :] or None
    path = Path(text[: cuts[-1]]).expanduser()
    raise InputError(f"There is no file {path}. {_listing(path.parent)}")


def _listing(folder: Path) -> str:
    if not folder.is_dir():
        return f"The folder {folder} does not exist."
    names = sorted(entry.name for entry in folder.iterdir() if not entry.name.startswith("."))
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return f"The folder holds: {', '.join(names[:20]) or 'nothing'}{more}."


def _read_npz(path: Path, name: str | None) -> Spectrum:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            if sum(entry.file_size for entry in arrays.zip.infolist()) > MOST_UNPACKED:
                raise InputError(f"It unpacks to more than the limit of {MOST_UNPACKED >> 30} GB.")
            held = {key.lower(): key for key in arrays.files}
            keys = [
                next((held[key] for key in choices if key in held), None)
                for choices in ([name.lower()] if name else _COUNTS_KEYS, _EDGES_KEYS)
            ]
            if None in keys:
                raise InputError(
                    f"It needs the arrays {name or 'counts'!r} and 'edges', "
                    f"and holds: {', '.join(arrays.files) or 'nothing'}."
                )
            variances = next((arrays[held[k]] for k in ("variances", "sumw2") if k in held), None)
            return Spectrum(arrays[keys[0]], arrays[keys[1]], variances=variances)
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each have their own
        raise InputError(f"The .npz file is damaged, or holds Python objects: {error}.") from error


# By the ending of the name, which .gz may follow. ROOT files and text are known by their content.
READERS = {".npz": _read_npz, ".json": read_uhi, ".yaml": read_hepdata, ".yml": read_hepdata}


def _read_any(path: Path, name: str | None, cut: str | None) -> Spectrum | Events:
    with path.open("rb") as stream:
        start = stream.read(8)
    if not start:
        raise InputError("The file is empty.")
    if start.startswith(b"root\0") or path.suffix.lower() == ".root":
        from .root import read_root

        return read_root(path, name, cut)
    if cut is not None:
        raise InputError("A cut needs a TTree or an RNTuple.")
    for ending in [".npz"] if zipfile.is_zipfile(path) else path.suffixes[:-3:-1]:
        if ending.lower() in READERS:
            return READERS[ending.lower()](path, name)
    return as_list_of_masses(path) or read_table(path, name)


def _check_counts(spectrum: Spectrum, asimov: bool) -> None:
    counts, widths = spectrum.counts, np.diff(spectrum.edges)
    if spectrum.variances is not None:
        filled = counts > 0
        weights = np.log(spectrum.variances[filled] / counts[filled])
        if np.std(weights + np.log(widths[filled])) < 0.3 * np.std(weights) > 0.003:
            raise InputError("The weights go as 1 / bin width, so this is a density. Give counts.")
    elif not asimov and (broken := np.flatnonzero(np.abs(counts - np.rint(counts)) > 1e-6)).size:
        raise InputError(
            f"The counts are not whole numbers ({counts[broken[0]]:g} at "
            f"{spectrum.centres[broken[0]]:g}), so they are weighted, scaled or divided by the bin "
            "width, and no variances say how. Give raw counts. For an Asimov set, use "
            "lb.read(..., asimov=True)."
        )


def expanded(sources: Source | Sequence[Source]) -> list[tuple[Path, str | None, str]]:
    """The file, the object and the two as text, of each source. A * in a file's name matches many."""
    found = []
    for source in [sources] if isinstance(sources, str | PathLike) else sources:
        pattern, colon, name = fspath(source).partition(":")
        try:
            matches = sorted(glob(pattern)) if "*" in pattern else []  # noqa: PTH207
            for text in [match + colon + name for match in matches] or [fspath(source)]:
                found.append((*split_source(text), text))
        except OSError as error:
            raise InputError(f"Cannot read {source}: {error.strerror}.") from error
    if len({(path.resolve(), name) for path, name, _ in found}) != len(found) or not found:
        raise InputError("Give at least one file, and none twice: its events would count double.")
    return found


def read(
    source: Source | Sequence[Source],
    *,
    sigma: float | Callable[[float], float] | None = None,
    cut: str | None = None,
    limits: tuple[float, float] | None = None,
    asimov: bool = False,
) -> Spectrum:
    """Read a spectrum from a file, or the sum of several.

    Parameters
    ----------
    source : path, str or list
        FILE or FILE:OBJECT, such as "data.root:events/mass". A * matches many files.
    sigma : float or function, optional
        The resolution. Events are put in bins of an eighth of it.
    cut : str, optional
        A selection of events, as it is written in ROOT.
    limits : (low, high), optional
        The range in which to bin events.
    asimov : bool
        Whether to accept counts that are not whole and have no variances.

    Returns
    -------
    Spectrum
        The counts and their bins.
    """
    found = []
    for path, name, text in expanded(source):
        try:
            found.append(_read_any(path, name, cut))
            if isinstance(found[-1], Spectrum):
                _check_counts(found[-1], asimov)
        except InputError as error:
            raise InputError(f"{text}: {error}") from error
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    events = [own for own in found if isinstance(own, Events)]
    if len(events) == len(found):
        return binned(events, sigma, limits)
    if events or limits is not None:
        raise InputError(
            "A histogram has its bins: it takes no limits, and no events can be added."
        )
    return reduce(operator.add, found)  # type: ignore[return-value]
