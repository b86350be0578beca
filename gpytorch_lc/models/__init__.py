"""The ready-made exact model, `regression`, and the reading of any model into plain tensors.

Start with `snapshot`, which copies the data and the `prior`. `stored_prior` saves a prior.
"""
