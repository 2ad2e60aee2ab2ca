"""zfit PDFs, the zfit minimizer and the hepstats calculator: the only users of TensorFlow."""
