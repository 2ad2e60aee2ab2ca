"""Search a mass spectrum for a narrow resonance on a background that nobody can model.

The method is that of M. Williams, "A novel approach to the bias-variance problem in bump hunting".
"""

# Names load on first use: zfit takes many seconds to import, and a scan does not need it.
import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "1.0.0"
