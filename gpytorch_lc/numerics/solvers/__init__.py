"""Solves with Σ = K + noise.

Start with `solver.build_solver`, which takes dense Cholesky, or else `pcg` with one of the
`preconditioners`, by the costs in `plans`. `kriging_svd` compresses many solves.
"""
