"""Labels and counts on which the Laplace approximation fails, and data with gross outliers."""

import torch

# The RMSE of the expected y that counts as right with 500 points.
MOST_RMSE = {
    "rare labels": 0.06,
    "low counts": 0.07,
    "mostly zero": 1.0,
    "all zeros": 0.002,
    "separable": 0.08,
}
CASES = tuple(MOST_RMSE)


def hard_case(name, count, seed):
    """x, y, the likelihood's name and the true expected y."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.rand(count, 2, generator=generator, dtype=torch.float64)
    wave = torch.sin(6 * x[:, 0] + seed) * torch.cos(5 * x[:, 1])
    if name == "separable":
        truth = (x[:, 0] + 0.5 * x[:, 1] > 0.75).double()
    elif name == "rare labels":
        truth = torch.special.ndtr(wave - 2.1)
    elif name == "mostly zero":
        truth = (x[:, 0] > 0.7) * (1.5 + wave).exp()
    else:
        truth = 0.044 * wave.exp() * (name == "low counts")
    if name in ("separable", "rare labels"):
        return x, torch.bernoulli(truth, generator=generator), "bernoulli", truth
    return x, torch.poisson(truth, generator), "poisson", truth


def with_outliers(count, seed):
    """x, f, clean data, and those with 5% moved by 30 to 100 noise sds."""
    generator = torch.Generator().manual_seed(seed)
    x, (chosen, size) = (
        torch.rand(2, count, 2, generator=generator, dtype=torch.float64)[0],
        (torch.rand(2, count, generator=generator, dtype=torch.float64)),
    )
    f = torch.sin(6 * x[:, 0] + seed) * torch.cos(5 * x[:, 1])
    noise = torch.randn(count, generator=generator, dtype=torch.float64)
    return x, f, f + 0.1 * noise, f + 0.1 * noise + (chosen < 0.05) * noise.sign() * (3 + 7 * size)


def is_right(name, expected, y, truth):
    """Whether the total is the data's to a tenth or one, and each value is near the truth."""
    total = abs(expected.sum() - y.sum()) < max(0.1 * y.sum(), 1.0)
    return bool(total and (expected - truth).square().mean().sqrt() < MOST_RMSE[name])
