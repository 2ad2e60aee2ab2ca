"""Sparse windows without toys: the exact distribution of a statistic that is linear in the counts."""
