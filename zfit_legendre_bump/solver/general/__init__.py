"""The general solver: several categories, and nuisance parameters that change the signal.

A pull is the value of a nuisance parameter, in units of its constraint or else of its range. The strength
and the pulls are the border. At given values of those, each category is a problem of the linear
solver, which fits its modes, follows the boundary of its domain, and bounds its submodels.

    signal.py             what the nuisance parameters do to the signal of one category
    border.py             the best pulls, and then the best strength, for one submodel in each category
    selection.py          the best submodels at one strength
    branch_and_bound.py   the least value over a range of strengths
    roaming.py            the same, where a shape parameter has several minima
    arena.py              the memory of all this, and the loading of a problem
    tangents.py           fits of a model that Python has linearised, and the signal at given pulls
    entries.py            rows for many masses and many data sets
"""
