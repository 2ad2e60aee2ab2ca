"""lb.read: find the file, recognise its format, and check that it holds counts."""

import zipfile
from os import PathLike, fspath
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..spectrum import Spectrum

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
            return Spectrum(arrays[keys[0]], arrays[keys[1]])
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each have their own
        raise InputError(f"The .npz file is damaged, or holds Python objects: {error}.") from error


def _read_any(path: Path, name: str | None) -> Spectrum:
    with path.open("rb") as stream:
        start = stream.read(8)
    suffixes = {suffix.lower() for suffix in path.suffixes[-2:]}
    if not start:
        raise InputError("The file is empty.")
    if start.startswith(b"root\0") or path.suffix.lower() == ".root":
        from .root import read_root

        return read_root(path, name)
    if zipfile.is_zipfile(path) or ".npz" in suffixes:
        return _read_npz(path, name)
    if suffixes & {".yaml", ".yml"}:
        from .hepdata import read_hepdata

        return read_hepdata(path, name)
    from .table import read_table

    return read_table(path, name)


def read(source: str | PathLike[str], *, asimov: bool = False) -> Spectrum:
    """Read a spectrum from FILE or FILE:OBJECT.

    Counts that are not whole are taken for weights or densities and refused, unless asimov is set.
    """
    try:
        path, name = split_source(source)
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}.") from error
    try:
        spectrum = _read_any(path, name)
        counts = spectrum.counts
        if not asimov and (broken := np.flatnonzero(np.abs(counts - np.rint(counts)) > 1e-6)).size:
            raise InputError(
                f"The counts are not whole numbers ({counts[broken[0]]:g} at "
                f"{spectrum.centres[broken[0]]:g}), so they are weighted, scaled or divided by the "
                "bin width, and Poisson errors would be wrong. Give raw counts. For an Asimov "
                "set, use lb.read(..., asimov=True)."
            )
    except InputError as error:
        raise InputError(f"{fspath(source)}: {error}") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    return spectrum
