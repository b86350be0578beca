"""Dense factors, with no jitter.

`cholesky` is the full one, `pivoted` the one of low rank, and `block_loops` makes many small ones.
"""
