"""What a user holds.

Start with `conditional`, which handles shapes, dtypes and the prior mean. Under it, `posterior`
joins the region's predictor to those for points `outside` it and to any `updating` with new data.
"""
