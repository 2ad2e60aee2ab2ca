"""An exponent of Legendre modes with Gaussian constraints: the rule of lmax="auto", and of old plans."""
