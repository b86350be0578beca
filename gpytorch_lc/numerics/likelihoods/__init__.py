"""Gaussian log likelihoods and determinants from a sparse inverse Cholesky factor in blocks.

Start with `vecchia`. `block_pattern` says which points each block is conditioned on, and `repeats`
merges observations that share a site. `compiled_blocks` is the quick way for the usual kernels.
"""
