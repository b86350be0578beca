"""Numerical methods: tensors in, tensors out, and no GPyTorch."""
