"""The posterior given combinations Qᵀy of the data, by dense algebra."""

import torch


def dense_conditional(exact, y, combinations, points):
    """Equations 10 and 11."""
    cross = combinations.T @ exact.kernel(exact.x, points)
    root = exact.factor.T @ combinations
    gains = torch.linalg.solve(root.T @ root, cross)
    return y @ combinations @ gains, exact.kernel(points, points) - cross.T @ gains


def leading_vectors(exact, nodes, rank):
    weights = torch.cholesky_solve(exact.kernel(exact.x, nodes), exact.factor)
    return torch.linalg.svd(weights, full_matrices=False).U[:, :rank]
