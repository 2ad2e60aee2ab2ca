"""A test for events whose weights are far above the scale that the likelihood gives their bins.

The likelihood takes one event of weight 50 among events of weight 1 for fifty events.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ...spectrum import Floats, Spectrum

REACHES = (2.0, 5.0)  # in σ: the peak, and the flanks where an excess makes a deficit
# Of Σw² over what the likelihood assumes. Below this, one event gives a z of about 1 at most.
MOST_VARIANCE = 1.5


@lru_cache(maxsize=4)
def _sums(spectrum: Spectrum) -> Floats:
    """The true and the assumed variance from each edge to the last, so a falling tail keeps its digits."""
    assert spectrum.variances is not None
    assumed = spectrum.effective_counts * spectrum.weights**2
    by_bin = np.array([spectrum._heeded(spectrum.variances), spectrum._heeded(assumed)])
    return np.pad(np.cumsum(by_bin[:, ::-1], axis=1), ((0, 0), (1, 0)))[:, ::-1]


def has_heavy_events(spectrum: Spectrum, masses: Floats, sigmas: Floats) -> NDArray[np.bool_]:
    """For each mass, whether the bins near it have far more variance than the likelihood assumes."""
    heavy = np.zeros(len(masses), bool)
    if spectrum.variances is None:
        return heavy
    sums = _sums(spectrum)
    edges = spectrum.edges

    def within(reach: float) -> tuple[Floats, Floats, Floats]:
        """The true variance, the assumed one and the width of the bins within reach σ of each mass."""
        first = np.maximum(edges.searchsorted(masses - reach * sigmas, "right") - 1, 0)
        stop = np.minimum(edges.searchsorted(masses + reach * sigmas), len(edges) - 1)
        true, assumed = sums[:, first] - sums[:, stop]
        return true, assumed, edges[stop] - edges[first]

    for reach in REACHES:
        true, assumed, width = within(reach)
        # Negative weights may cancel by chance. The variance is then still like that at the sides.
        around, _, span = within(2 * reach)
        at_sides = (around - true) * width / np.maximum(span - width, 1e-300)
        heavy |= true > MOST_VARIANCE * np.maximum(assumed, at_sides)
    return heavy
