"""Fitting hyperparameters by the marginal likelihood, in near-linear time."""
