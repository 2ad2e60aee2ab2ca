"""Λ as a function of the yield, and the choice of the solver that gives it."""
