"""The ways to build a predictor. Each gives None for a problem that it cannot serve."""
