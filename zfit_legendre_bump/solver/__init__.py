"""Compiled Poisson fits: arrays in, arrays out, no physics."""
