"""The minimizer, and its result."""
