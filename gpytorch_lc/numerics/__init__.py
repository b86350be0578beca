"""Numerical methods: float64 tensors in, tensors out, and no GPyTorch.

Start with `priors.covariance`, which every other folder takes as its input. From the bottom up:
`runtime`, `priors`, `geometry`, `interpolation`, `dense`, `products`, `sparse`, `solvers`, and
then `smooth`, `likelihoods` and `kriging`.
"""
