"""Simulations: toy ensembles, validation and the paper's studies."""
