"""Arrays whose last axis is filled up with zeros to whole blocks of lanes."""

import numpy as np

from ..compiler import WIDTH
from ..problem import Floats


def zero_lanes(*shape: int) -> Floats:
    """Zeros of this shape, but with the last axis lengthened to whole blocks of lanes."""
    return np.zeros((*shape[:-1], shape[-1] + -shape[-1] % WIDTH))
