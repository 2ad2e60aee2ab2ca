"""One smooth background for a whole spectrum. docs/method.md states its rule.

numbers.py   every number that was set by hand
grid.py      the cells of one stretch of bins
spline.py    a fit of the spline to them, with some peaks beside it
peaks.py     the finder of excesses, which get yields of their own
strong.py    the test that each must pass to keep that yield
towers.py    the peaks that are far higher than their background, from which that starts
whole.py     the curve: its degree, its roughness and its peaks, between the steps of the spectrum
truth.py     the curve as the truth of toys and projections
blind.py     the curve as one test mass sees it, with the signal floating
modes.py     what the rest of the spectrum says about the background in a window
level.py     the background under the signal, and its uncertainty, where events are few
polynomial.py  its prior for one Legendre series, which is the background of a zfit model
summary.py   its error, its goodness of fit and its peaks, for showing it
"""
