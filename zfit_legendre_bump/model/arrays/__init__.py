"""From a category and a window to the arrays that the solvers take."""
