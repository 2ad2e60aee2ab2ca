"""What hunts and fits may ask of the plug-in, through zfit_objects.plugin()."""

from .calculator import EnvelopeCalculator
from .inputs import HuntConstraints, as_shape, as_signal, as_spectrum, with_own_yield
