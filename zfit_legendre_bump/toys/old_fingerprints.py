"""The fingerprints of checkpoints of versions 1 to 3, which are computed only when such a stage is met.

They hold rounded results of fits. Whatever changes here stops those stages from resuming.
"""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..execution.checkpoint import OldOrigin
from ..inference.joint import JointModel
from ..spectrum import Columns, Floats


def _fingerprint(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        numeric = isinstance(part, np.ndarray) and part.dtype.kind == "f"
        digest.update(part.astype("<f4").tobytes() if numeric else repr(part).encode())
    return digest.hexdigest()


def _scan(model: JointModel, columns: Columns) -> Iterator[Any]:
    """The data, and the scan's numbers, which stood for its settings."""
    for category in model.categories:
        spectrum = category.spectrum
        yield from (spectrum.counts, spectrum.edges, category.method.name, category.penalty)
    yield from (columns[name] for name in ("mass", "sigma"))
    yield np.round(np.log(columns["yield_high"] - columns["yield_low"]), 4)
    yield np.round(np.abs(columns["significance"]), 3)


def of_scans(scans: Sequence[tuple[JointModel, Columns]], settings: Sequence[Any]) -> OldOrigin:
    """The fingerprints of a stage of toys at each mass, of global toys, or of a validation."""
    parts = [part for model, columns in scans for part in _scan(model, columns)]
    spectra = [category.spectrum for model, _ in scans for category in model.categories]
    data = [part for spectrum in spectra for part in (spectrum.counts, spectrum.edges)]
    return OldOrigin(_fingerprint([*parts, *settings]), _fingerprint(data))


def of_nulls(nulls: Sequence[Floats] | None, are_given: bool) -> Sequence[Any]:
    """What the truth of the toys added to the settings."""
    if nulls is None:
        return ()
    return nulls if are_given else ["curves"]


def of_review(
    categories: Any, errors: Mapping[float, float], toys: int, truths: Mapping[str, list[Floats]]
) -> OldOrigin:
    """The fingerprints of a review's toys. categories is as in the stored settings of a scan."""
    parts = [categories, list(errors), toys, list(truths)]
    parts.append(np.round(np.log(list(errors.values())), 2))
    for of_each_category in truths.values():
        for truth in of_each_category:
            shares = [part.sum() / truth.sum() for part in np.array_split(truth, 8)]
            parts.append(np.round(shares, 4))
    return OldOrigin(_fingerprint(parts), None)
