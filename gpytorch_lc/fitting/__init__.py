"""Fitting hyperparameters by the marginal likelihood, in near-linear time.

Start with `fit`, which climbs ever better `likelihoods` of a `live_model`. A `search` takes the
`starts`, the `coordinates` and the steps of `optimize`, and `concerns` says what is amiss where it
ends. `summary` gives the `intervals`. `variational` fits sparse models.
`model_state` and `batch_layers` hold the model as it trains, and `supports` reads its priors.
"""
