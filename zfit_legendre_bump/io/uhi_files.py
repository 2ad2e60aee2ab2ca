"""Histograms in the JSON and the zip files of the Unified Histogram Interface."""

import json
import math
import zipfile
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..spectrum import Spectrum, histogram_parts
from .files import MOST_UNPACKED, read_json

MOST_BINS = 10**7


def _spectrum(stored: Any) -> Spectrum:
    """The spectrum of a histogram in the form that UHI stores."""
    from boost_histogram.serialization import from_uhi
    from uhi.io import from_sparse

    sizes = [axis.get("bins", len(axis.get("edges", ()))) for axis in stored["axes"]]
    if math.prod(sizes) > MOST_BINS or "values" not in stored["storage"]:
        raise InputError(f"The histogram has no values, or over the limit of {MOST_BINS:,} bins.")
    stored = from_sparse(stored)
    histogram = from_uhi(stored)
    if np.shape(stored["storage"]["values"]) != histogram.view(flow=True).shape:
        raise InputError("Its values do not match its bins, counting the flow bins.")
    counts, edges, variances, label = histogram_parts(histogram)
    weighted = "variances" in stored["storage"]
    return Spectrum(counts, edges, label=label, variances=variances if weighted else None)


def _chosen(held: Collection[str], name: str | None) -> str:
    """The name of the histogram to read, which may be left out if the file holds only one."""
    if name is None and len(held) == 1:
        (name,) = held
    if name is None or name not in held:
        raise InputError(
            f"Name a histogram, as FILE:NAME. The file holds: {', '.join(held) or 'nothing'}."
        )
    return name


def read_uhi(path: Path, name: str | None) -> Spectrum:
    """The spectrum of a histogram in a JSON file of UHI, which holds one or several by name."""
    from uhi.io.json import object_hook

    document = read_json(path, object_hook)
    if not isinstance(document, dict) or "format" in document:
        raise InputError("It is not a UHI histogram. A stored scan is opened with lb.load.")
    held = {"": document} if "axes" in document else document
    name = _chosen(held, name)
    try:
        return _spectrum(held[name])
    except InputError:
        raise
    except (AttributeError, IndexError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise InputError(f"It is not a whole UHI histogram: {error!r}.") from error


def is_uhi_zip(path: Path) -> bool:
    """True for a zip file that holds JSON, as an .npz file does not."""
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return any(entry.endswith(".json") for entry in archive.namelist())
    return False


def read_uhi_zip(path: Path, name: str | None) -> Spectrum:
    """The spectrum in a zip file, where each histogram is JSON that names the files of its arrays."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MOST_UNPACKED:
                raise InputError(f"It unpacks to more than the limit of {MOST_UNPACKED >> 30} GB.")

            def with_arrays(part: dict[str, Any]) -> dict[str, Any]:
                """An object of the JSON, with each name of an .npy file replaced by its array."""
                files = {k: v for k, v in part.items() if isinstance(v, str) and v.endswith(".npy")}
                return part | {
                    key: np.load(archive.open(file), allow_pickle=False)
                    for key, file in files.items()
                    if file in archive.namelist()
                }

            held = [entry[:-5] for entry in archive.namelist() if entry.endswith(".json")]
            text = archive.read(f"{_chosen(held, name)}.json")
            return _spectrum(json.loads(text, object_hook=with_arrays))
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, json and NumPy each have their own
        raise InputError(f"It is not a whole UHI histogram: {error!r}.") from error
