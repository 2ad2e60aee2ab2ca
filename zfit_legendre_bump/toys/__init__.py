"""Pseudo-experiments: their truth, and the limits, bands and look-elsewhere effects that they give."""
