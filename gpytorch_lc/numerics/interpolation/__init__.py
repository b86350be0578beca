"""Chebyshev interpolation: on one box in `chebyshev`, and on a tree of boxes in `piecewise`."""
