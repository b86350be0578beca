"""Kernels and means as plain float64 objects, which show the structure that fast methods use.

Start with `covariance`. `radial` is the Matérn function, `functions` wraps a user's own code, and
`random_features` draws functions from a prior. `compiled_kernel` is what the `kernel_loops` read.
"""
