"""Sparse Cholesky factors of an inverse, and the choice of the points that they condition on.

Start with `factor`. `entries` supplies its small blocks, `patterns` and `selection` choose
neighbours, and `afn` adds a low-rank part. The compiled loops run on the host.
"""
