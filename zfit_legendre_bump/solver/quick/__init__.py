"""Inner loops beside the solvers: of the choice of a model, of the convolution, and of the screen of toys.

    scoring.py          rough fits of an exponential with soft modes
    characteristic.py   the characteristic function of a weighted sum of Poisson counts
    parabolas.py        minima of the parabolas of many toys
    padding.py          arrays for loops that take eight numbers at a time
    tabulated.py        the least of a table plus a constraint, for many toys

Each would be hundreds of small calls of NumPy, during which no other thread could run.
"""
