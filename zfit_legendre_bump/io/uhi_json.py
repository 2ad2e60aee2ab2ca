"""Histograms in the JSON of the Unified Histogram Interface."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..spectrum import Spectrum, as_vector
from .files import read_json

MOST_BINS = 10**7


def _spectrum(histogram: Any) -> Spectrum:
    if len(histogram["axes"]) != 1:
        raise InputError(
            f"The histogram is {len(histogram['axes'])}D. Project it onto the mass axis first."
        )
    (axis,), storage = histogram["axes"], histogram["storage"]
    if "mean" in storage["type"]:
        raise InputError("The histogram is a profile: it holds means, and a search needs counts.")
    if axis["type"] == "regular" and axis["bins"] <= MOST_BINS:
        edges = np.linspace(axis["lower"], axis["upper"], axis["bins"] + 1)
    elif axis["type"] == "variable":
        edges = as_vector("edges", axis["edges"])
    else:
        raise InputError(f"The axis must be regular or variable, with at most {MOST_BINS:,} bins.")
    under, over = bool(axis.get("underflow")), bool(axis.get("overflow"))

    def inner(name: str) -> np.ndarray:
        values, whole = as_vector(name, storage[name]), np.zeros(len(edges) - 1 + under + over)
        if "index" in storage:  # only the filled bins are listed
            whole[np.array(storage["index"][0], dtype=np.uint32)] = values
        elif len(values) != len(whole):
            raise InputError(
                f"It has {len(values)} {name} for {len(whole)} bins, counting the flow bins."
            )
        return (whole if "index" in storage else values)[under : len(whole) - over]

    label = str((axis.get("metadata") or {}).get("label", ""))
    variances = inner("variances") if "variances" in storage else None
    return Spectrum(inner("values"), edges, label=label, variances=variances)


def read_uhi(path: Path, name: str | None) -> Spectrum:
    document = read_json(path)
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
