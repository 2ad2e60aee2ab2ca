"""Histograms in the JSON of the Unified Histogram Interface."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..spectrum import Spectrum, histogram_parts
from .files import read_json

MOST_BINS = 10**7


def _spectrum(stored: Any) -> Spectrum:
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


def read_uhi(path: Path, name: str | None) -> Spectrum:
    from uhi.io.json import object_hook

    document = read_json(path, object_hook)
    if not isinstance(document, dict) or "format" in document:
        raise InputError("It is not a UHI histogram. A stored scan is opened with lb.load.")
    held = {"": document} if "axes" in document else document
    if name is None and len(held) == 1:
        (name,) = held
    if name not in held:
        raise InputError(
            f"Name a histogram, as FILE:NAME. The file holds: {', '.join(held) or 'nothing'}."
        )
    try:
        return _spectrum(held[name])
    except InputError:
        raise
    except (AttributeError, IndexError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise InputError(f"It is not a whole UHI histogram: {error!r}.") from error
