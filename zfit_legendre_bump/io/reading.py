"""lb.read: find the file, recognise its format, and check that it holds counts."""

import operator
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from glob import glob
from os import PathLike, fspath
from pathlib import Path

import numpy as np

from ..errors import InputError, checked_choice, checked_number
from ..spectrum import Floats, Spectrum
from .counting import check_not_multiples, check_weights, without_false_weights
from .events import Events, Selection, binned, filled
from .files import MOST_UNPACKED, unpacked
from .text.bin_table import read_table
from .text.event_table import as_events
from .text.hepdata import read_hepdata
from .text.published import GAPS, PER_HINT, Published
from .uhi_files import is_uhi_zip, read_uhi, read_uhi_zip

Source = str | PathLike[str]
FEWEST_TO_COMPARE = 20  # filled bins

_COUNTS_KEYS = ("counts", "values", "hist", "contents", "arr_0")
_EDGES_KEYS = ("edges", "bin_edges", "bins", "arr_1")


def split_source(source: str | PathLike[str]) -> tuple[Path, str | None]:
    """The file and the object, or None, of FILE or FILE:OBJECT. Either may have colons of its own."""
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
    """A sentence that says what the folder holds, for an error message."""
    if not folder.is_dir():
        return f"The folder {folder} does not exist."
    names = sorted(entry.name for entry in folder.iterdir() if not entry.name.startswith("."))
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return f"The folder holds: {', '.join(names[:20]) or 'nothing'}{more}."


def _read_npz(path: Path, name: str | None) -> Spectrum:
    """The spectrum in an .npz file. name picks the array of the counts."""
    try:
        with unpacked(path) as stream, np.load(stream, allow_pickle=False) as arrays:
            if sum(entry.file_size for entry in arrays.zip.infolist()) > MOST_UNPACKED:
                raise InputError(f"It unpacks to more than the limit of {MOST_UNPACKED >> 30} GB.")
            held = {key.lower(): key for key in arrays.files}
            choices = [name.lower()] if name else _COUNTS_KEYS
            counts = next((held[key] for key in choices if key in held), None)
            edges = next((held[key] for key in _EDGES_KEYS if key in held), None)
            if counts is None or edges is None:
                raise InputError(
                    f"It needs the arrays {name or 'counts'!r} and 'edges', "
                    f"and holds: {', '.join(arrays.files) or 'nothing'}."
                )
            variances = next((arrays[held[k]] for k in ("variances", "sumw2") if k in held), None)
            spectrum = Spectrum(arrays[counts], arrays[edges], variances=variances)
            return spectrum._with_notes(f"counts from {counts!r}, edges from {edges!r}")
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each have their own
        raise InputError(
            f"The .npz file is damaged, or holds Python objects ({type(error).__name__})."
        ) from error


# By the ending of the name, which .gz may follow. ROOT files and text are known by their content.
READERS = {".npz": _read_npz, ".json": read_uhi, ".zip": read_uhi_zip}
HEPDATA = {".yaml", ".yml"}


def _read_any(
    path: Path,
    name: str | None,
    columns: Mapping[str, str | int],
    asked: Selection,
    said: Published,
) -> Spectrum | Events:
    """The spectrum or the events in one file, by the reader of its format."""
    with path.open("rb") as stream:
        start = stream.read(8)
    if not start:
        raise InputError("The file is empty.")
    is_root = start.startswith(b"root\0") or path.suffix.lower() == ".root"
    endings = [suffix.lower() for suffix in path.suffixes[:-3:-1]]
    if zipfile.is_zipfile(path):
        endings = [".zip" if is_uhi_zip(path) else ".npz"]
    elif endings[:1] == [".zip"]:
        raise InputError("The zip file is truncated or damaged.")
    reader = next((READERS[ending] for ending in endings if ending in READERS), None)
    is_hepdata = bool(HEPDATA.intersection(endings))
    if columns and (is_root or reader or is_hepdata):
        raise InputError("columns is for text tables. Here, name what to read as FILE:OBJECT.")
    is_text = not (is_root or reader or is_hepdata)
    events = as_events(path, name, columns, asked) if is_text else None
    if said != Published() and (is_root or reader or events):
        raise InputError("per and gaps are for a table of bins, in text or in HEPData's YAML.")
    if is_root:
        from .root.histograms import read_root

        return read_root(path, name, asked)
    if events:
        return events
    asked.check_none()
    if reader:
        return without_false_weights(reader(path, name))
    return read_hepdata(path, name, said) if is_hepdata else read_table(path, name, columns, said)


def _copies(spectra: Sequence[Spectrum], sources: Sequence[str]) -> Iterator[str]:
    """A note on each file that repeats another. So many bins are never the same in two runs."""
    seen: dict[bytes, str] = {}
    for spectrum, source in zip(spectra, sources, strict=True):
        first = seen.setdefault(spectrum.counts.tobytes(), source)
        if first != source and np.count_nonzero(spectrum.counts) >= FEWEST_TO_COMPARE:
            yield f"{source} is a duplicate of {first}, so its events count twice"


def _check_counts(spectrum: Spectrum, asimov: bool) -> None:
    """Refuse values that look like a density or, unless asimov is set, like scaled counts."""
    counts = spectrum.counts
    check_weights(spectrum)
    if spectrum.variances is None and not asimov:
        check_not_multiples(counts)
    broken = np.flatnonzero(np.abs(counts - np.rint(counts)) > 1e-6)
    if broken.size and spectrum.variances is None and not asimov:
        raise InputError(
            f"The counts are not whole numbers ({counts[broken[0]]:g} at "
            f"{spectrum.centres[broken[0]]:g}), so they are weighted, scaled or divided by the bin "
            "width, and no variances say how. Give raw counts. For an Asimov set, use "
            f"lb.read(..., asimov=True). {PER_HINT}"
        )


def expanded(sources: Source | Sequence[Source]) -> list[tuple[Path, str | None, str]]:
    """The file, the object and the two as text, of each source. A * in a file's name matches many."""
    files = []
    for source in [sources] if isinstance(sources, str | PathLike) else sources:
        pattern, colon, name = fspath(source).partition(":")
        try:
            matches = sorted(glob(pattern)) if "*" in pattern else []  # noqa: PTH207
            for text in [match + colon + name for match in matches] or [fspath(source)]:
                files.append((*split_source(text), text))
        except OSError as error:
            raise InputError(f"Cannot read {source}: {error.strerror}.") from error
    if len({(path.resolve(), name) for path, name, _ in files}) != len(files) or not files:
        raise InputError("Give at least one file, and none twice: its events would count double.")
    return files


def _contents(
    files: Sequence[tuple[Path, str | None, str]],
    columns: Mapping[str, str | int],
    asked: Selection,
    said: Published,
    asimov: bool,
) -> list[Spectrum | Events]:
    """What each file holds. An error names its file."""
    contents = []
    for path, name, text in files:
        try:
            contents.append(_read_any(path, name, columns, asked, said))
            if isinstance(contents[-1], Spectrum):
                _check_counts(contents[-1], asimov)
        except InputError as error:
            raise InputError(f"{text}: {error}") from error
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    return contents


def events_in_bins(source: Source, asked: Selection, edges: Floats) -> Spectrum | None:
    """The events of a source in these bins, or None if it holds histograms."""
    contents = _contents(expanded(source), {}, asked, Published(), asimov=True)
    events = [content for content in contents if isinstance(content, Events)]
    if len(events) < len(contents):
        return None
    counts, variances, _, _ = filled(events, edges)
    return Spectrum(counts, edges, variances=variances)


def read(
    source: Source | Sequence[Source],
    *,
    sigma: float | Callable[[float], float] | None = None,
    cut: str | None = None,
    limits: tuple[float, float] | None = None,
    asimov: bool = False,
    columns: Mapping[str, str | int] | None = None,
    label: str | None = None,
    weights: str | None = None,
    per: float | None = None,
    gaps: str | None = None,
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
    columns : dict, optional
        For a text table, the name or the number (from 1) of the column that has each role: low,
        high, centre, edge, counts, variances or errors; or events and weights.
    label : str, optional
        The title of the mass axis with its unit, such as "mass [GeV]". By default it is the file's.
    weights : str, optional
        The weight of each event: a branch, a column, or an expression as in a cut.
    per : float, optional
        The values of a table are events per so many units of mass. They must come out whole.
    gaps : {"empty", "veto"}, optional
        What the bins are that a table leaves out. Every hunt of the spectrum has those vetoes.

    Returns
    -------
    Spectrum
        The counts and their bins. Its `notes` say how the file was understood.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table = Path(folder) / "spectrum.csv"
    ...     _ = table.write_text("low,high,counts\\n10,11,53\\n11,12,41\\n12,13,37\\n")
    ...     spectrum = read(table)
    >>> spectrum.counts.tolist(), spectrum.edges.tolist()
    ([53.0, 41.0, 37.0], [10.0, 11.0, 12.0, 13.0])
    """
    if not isinstance(columns, Mapping | None):
        raise InputError(
            f"columns must map roles to columns, as {{'counts': 'N'}}, not {columns!r}."
        )
    if weights is not None and not (isinstance(weights, str) and weights.strip()):
        raise InputError(f"weights must name a branch or a column, and not be {weights!r:.60}.")
    asked = Selection(cut, weights)
    said = Published(
        None if per is None else checked_number("per", per, above=0.0),
        None if gaps is None else checked_choice("gaps", gaps, GAPS),
    )
    files = expanded(source)
    contents = _contents(files, columns or {}, asked, said, asimov)
    events = [content for content in contents if isinstance(content, Events)]
    if len(events) == len(contents):
        return binned(events, sigma, limits)._with_notes(label=label)
    if events or limits is not None:
        raise InputError(
            "A histogram has its bins: it takes no limits, and no events can be added."
        )
    spectra = [content for content in contents if isinstance(content, Spectrum)]
    notes = [note for spectrum in spectra for note in spectrum.notes]
    for note in () if asimov else _copies(spectra, [text for _, _, text in files]):
        warnings.warn(f"{note}.", stacklevel=2)
        notes.append(note)
    return reduce(operator.add, spectra)._with_notes(*notes, label=label)
