"""The ways to build a predictor.

Start with `chooser`, which lists them in order: `smooth`, `region`, `tiles` and `direct`.
`fixed_rank` serves `condition(rank=...)`, and is never chosen by itself.
"""
