"""Saved posteriors: `files` is the container and its format number, and `states` its contents."""
