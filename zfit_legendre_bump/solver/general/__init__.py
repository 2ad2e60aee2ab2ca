"""The general solver: several categories, and nuisance parameters that change the signal.

The strength and the pulls are the border. At given values of those, each category is a problem of the
linear solver, which fits its modes, follows the boundary of its domain, and bounds its submodels.

    signal.py             what the pulls do to the signal of one category
    border.py             the best pulls, and then the best strength, for one submodel in each category
    selection.py          the best submodels at one strength
    branch_and_bound.py   the least value over a range of strengths
    entries.py            rows for many masses and many data sets
"""
