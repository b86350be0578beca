"""The work and the checks that routes have in common.

Start with `problem`, the input of every route, and `predictor`, its output. A `workspace` keeps the
`solves` that no region affects. `accuracy` defines the tolerance, and `costs` what things take.
`paths`, `precisions`, `column_means` and `updating` are what any predictor can do by default.
"""
