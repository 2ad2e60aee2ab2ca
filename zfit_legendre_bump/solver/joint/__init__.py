"""Fits of several categories, or with uncertainties of the signal, that stay inside the domain.

The rest of the solver follows a fit along the boundary of its domain, one channel at a time. Where there
are enough events no fit comes near the boundary, and one Newton step can then move the strength, the
pulls and the modes of every category at once. A fit that leaves that regime gives NaN, and is then made
by the general means.
"""
