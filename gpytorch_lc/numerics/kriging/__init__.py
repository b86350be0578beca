"""Kriging from a few of the observations, in compiled loops. Importing a module here loads numba.

Start with `tile_loops`, which conditions on ever more sites until each query's check passes.
`search_loops` finds a query's tile and the sites near it, `pooling_loops` reduces a cell of sites
to a few moments, and `selection_loops` picks the sites that tell most.
"""
