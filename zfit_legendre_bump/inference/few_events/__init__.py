"""Sparse windows without toys: the exact law of a statistic that is linear in the counts."""
