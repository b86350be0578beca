"""`condition`, its regions, its routes and its results."""
