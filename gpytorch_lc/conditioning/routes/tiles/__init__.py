"""The tiled route: each query conditions on the sites around it, and is checked where it lies.

Start with `tiling`, the predictor. `screening` measures how many sites a query will need, for the
`forecast`. The `ladder` takes each query up a list of `rungs` until it passes its check. Those
build `compiled` tiles where the kernel allows, and otherwise `wide` ones. Each tile is a `local`
predictor, from which `joint` makes covariances.
"""
