"""What hunts and fits may ask of the plug-in, through zfit_objects.plugin()."""

from .calculators.calculator import EnvelopeCalculator
from .hunt_inputs import HuntConstraints, as_shape, as_signal, as_spectrum, with_own_yield
