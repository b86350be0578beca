"""From a model to its posterior.

Start with `entry.condition`; `streaming` and `loading` are the other two ways in. From the top
down: `result` is what a user holds, `storage` its file, `routes` the ways to compute it, and
`shared` the solves and checks that the routes have in common.
"""
