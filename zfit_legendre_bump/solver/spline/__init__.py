"""Poisson fits of the exponential of a spline, in a time that is linear in its knots.

smoother.py   penalised least squares, by a square-root information smoother
poisson.py    Newton steps for the counts, and the choice of the roughness
"""
