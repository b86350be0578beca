"""Gaussian log likelihoods and determinants from a sparse inverse Cholesky factor in blocks."""
