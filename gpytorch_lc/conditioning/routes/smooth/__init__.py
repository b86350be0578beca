"""The smooth route: regression on the features of a kernel of low numerical rank.

Start with `features`, the predictor. `nystrom` adapts it to any kernel, `building` picks the
features, and `beyond` answers far away.
"""
