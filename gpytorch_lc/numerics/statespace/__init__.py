"""Kernels in one dimension as linear state-space models, which cost O(n) and are exact.

Start with `model`, which reads a kernel. `smoother` gives the posterior, `likelihood` the log
likelihood, and `paths` exact draws from the prior. `stations` reads a product of space and time as
such a model, and `blocks` is the smoother for its large state.
"""
