"""Reading spectra and writing results."""
