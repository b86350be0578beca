"""Trees and orders of points, from distances alone.

`ordering` gives the coarse-to-fine order and the neighbours that sparse factors use, `cover_tree`
clusters points, and `spacing` measures how far apart they are.
"""
