"""Kriging from a few of the observations, in compiled loops. Importing a module here loads numba.

Start with `tile_loops`, which conditions on ever more units, from `growth_loops`, until each
query's check passes. `search_loops` finds a query's tile and the sites near it. `cell_loops`
reduces a cell of sites to a few moments, and `covariance_loops` sums the kernel between two cells.
`selection_loops` picks the averages that tell most, from `pool_loops`.
"""
