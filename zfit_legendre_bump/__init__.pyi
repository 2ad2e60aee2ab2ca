from .errors import FitError as FitError
from .errors import InputError as InputError
from .hunt import BumpHunt as BumpHunt
from .hunt import CombinedHunt as CombinedHunt
from .io.reading import read as read
from .model.background import LegendreBackground as LegendreBackground
from .model.components import Component as Component
from .model.components import Density as Density
from .model.components import Exponential as Exponential
from .model.custom_signals import CustomSignal as CustomSignal
from .model.custom_signals import Template as Template
from .model.parameters import Floating as Floating
from .model.signals import CrystalBall as CrystalBall
from .model.signals import DoubleCrystalBall as DoubleCrystalBall
from .model.signals import Gaussian as Gaussian
from .model.signals import Voigt as Voigt
from .plugin.calculator import EnvelopeCalculator as EnvelopeCalculator
from .plugin.family import ModelFamily as ModelFamily
from .plugin.minimizer import EnvelopeMinimizer as EnvelopeMinimizer
from .plugin.pdfs import BinnedLegendre as BinnedLegendre
from .plugin.pdfs import UnbinnedLegendre as UnbinnedLegendre
from .plugin.sampler import BinnedSampler as BinnedSampler
from .plugin.transform import WindowTransform as WindowTransform
from .result import FitResult as FitResult
from .scan import Scan as Scan
from .spectrum import Spectrum as Spectrum

__version__: str
