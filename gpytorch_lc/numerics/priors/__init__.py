"""Kernels and means as plain float64 objects, which show the structure that fast methods use.

Start with `covariance`. A known term is a product of the `families` of distance and the other
`factors`, whose interface is in `factor`. `functions` wraps a user's own code, `random_features`
draws functions from a prior, and `compiled_kernel` is what the `kernel_loops` read.
"""
