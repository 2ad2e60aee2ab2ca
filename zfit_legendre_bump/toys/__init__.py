"""Pseudo-experiments: their truth, and the limits, bands and trials factors that they give."""
