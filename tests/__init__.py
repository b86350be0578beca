"""Folders mirror the source. `package` tests it as a whole, and `helpers` holds shared code."""
