"""What a user holds.

Start with `conditional`, which handles shapes, dtypes and the prior mean. Under it, `posterior`
sends each query to the region's predictor or to one for points `outside` it, after `checking` a
user's kernel there. `update_policy` says what becomes of new data.
"""
