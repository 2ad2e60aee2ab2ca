"""From the solver's fits to intervals, limits, p-values and flags."""
