"""The ready-made exact model, `regression`, and the reading of any model into plain tensors.

Start with `snapshot`, which copies the data and the `prior`. `comparison` and `overrides` make
sure that what was read is what the model computes. `stored_prior` saves a prior.
"""
