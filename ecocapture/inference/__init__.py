"""Optimisation, confidence intervals and posterior sampling for any objective function.

The package knows no ecology. A point is a vector of coordinates, which are the coefficients after
rescaling. Functions take a batch of points, as ``(point, coordinate)``. A problem is one of several
minimisations that run together, such as one start or one bootstrap replicate. A margin is the value
of an inequality constraint, and must not be negative.
"""
