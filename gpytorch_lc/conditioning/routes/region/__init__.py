"""The region route: interpolate the posterior on a region that is small, or apart from the data.

`separated` uses Chebyshev tables in up to 3 dimensions, and `skeleton` kernel interpolation above.
`sentinels` lets a query check the tables of a user's kernel.
"""
