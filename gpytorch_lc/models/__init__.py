"""The ready-made exact model, and reading any model into plain tensors."""
