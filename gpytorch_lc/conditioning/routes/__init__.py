"""The ways to build a predictor.

Start with `chooser`, which lists them in order: `series`, `stations`, `smooth`, `region`, `tiles`
and `direct`. `trend` adds a linear part to any of them. `fixed_rank` and `inducing` serve
`condition(rank=...)`, and are never chosen by themselves.
"""
