"""Fast kernel products against KeOps, and their growth with n."""

import numpy as np
import torch

from gpytorch_lc.numerics.priors.covariance import Nonstationary, Stationary
from gpytorch_lc.numerics.priors.functions import UserFunction
from gpytorch_lc.numerics.products import plan_product
from gpytorch_lc.numerics.runtime.randomness import Random

from .common import in_fresh_process, options, peak_gb, table, timed

LENGTHSCALE = 0.1
ONE = torch.ones((), dtype=torch.float64)


def fivefold(z):
    return LENGTHSCALE * 5 ** (torch.sin(6 * z[..., 0]) * torch.cos(4 * z[..., 1]) / 2)


def matern(nu=1.5, dim=2, lengthscale=LENGTHSCALE):
    return Stationary(nu, torch.eye(dim, dtype=torch.float64) / lengthscale, ONE)


# For each kernel: the covariance, the tolerance and the speed-up aimed for.
KERNELS = {
    "Matérn 3/2": (matern(), 1e-8, 100),
    "non-stationary Matérn 3/2": (
        Nonstationary(1.5, (0, 1), UserFunction(fivefold), None, ONE),
        1e-6,
        10,
    ),
}


def measure(covariance, x, tol, columns=1, calls=1, repeats=3):
    """The back end, seconds to set up, seconds for one call, and the error on 50 rows."""
    rhs = Random(1).normal(len(x), columns)
    plan_product(covariance, x[:3000], tol=tol, backend="split")(rhs[:3000])  # Compiles.
    product, set_up = timed(
        lambda: plan_product(covariance, x, tol=tol, columns=columns, calls=calls), repeats
    )
    result, seconds = timed(lambda: product(rhs), repeats)
    rows = slice(None, None, len(x) // 50)
    exact = plan_product(covariance, x[rows], x, backend="torch")(rhs)
    return product.backend, set_up, seconds, float((result[rows] - exact).norm() / exact.norm())


def keops_seconds(covariance, x, rows):
    """One product in float64, timed on the first rows and scaled, without compilation."""
    from pykeops.torch import LazyTensor

    rhs = Random(1).normal(len(x), 1)

    def product(count):
        squared = LazyTensor(x[:count, None]).sqdist(LazyTensor(x[None]))
        if isinstance(covariance, Stationary):
            s = (squared * (3 / LENGTHSCALE**2)).sqrt()
            return ((1 + s) * (-s).exp()) @ rhs
        scale = fivefold(x)[:, None]
        half = scale.square() / 2
        mean_square = LazyTensor(half[:count, None]) + LazyTensor(half[None])
        s = (3 * squared / mean_square).sqrt()
        return scale[:count] * (((1 + s) * (-s).exp() / mean_square) @ (scale * rhs))

    torch.testing.assert_close(product(8), covariance(x[:8], x) @ rhs)
    return timed(lambda: product(rows))[1] * len(x) / rows


def against_keops(count, rows):
    x = Random().uniform(count, 2)
    for name, (covariance, tol, target) in KERNELS.items():
        peer = keops_seconds(covariance, x, rows)
        for planned, calls in (("one product", 1), ("30 products", 30)):
            _, set_up, seconds, error = measure(covariance, x, tol, calls=calls)
            both = set_up + seconds
            ratios = peer / seconds, peer / both
            yield name, planned, tol, error, set_up, seconds, both, peer, *ratios, f"≥ {target}"


def time_and_memory(name, count):
    covariance, tol, _ = KERNELS[name]
    measure(covariance, Random().uniform(5000, 2), tol, repeats=1)
    before = peak_gb()
    _, set_up, seconds, error = measure(covariance, Random().uniform(count, 2), tol)
    return set_up + seconds, peak_gb(), peak_gb() - before, error


def growth(count):
    for name in KERNELS:
        small, large = (in_fresh_process(time_and_memory, name, n) for n in (count, 10 * count))
        cells = [(a, b, b / max(a, 1e-9)) for a, b in zip(small[:3], large[:3], strict=True)]
        yield name, *cells[0], *cells[1], cells[2][2], large[3], "≤ 13"


def other_problems(count, satellite):
    random = Random()
    plane = random.uniform(count, 2)
    clusters = plane[torch.arange(count) % 10] + 1e-4 * random.normal(count, 2)
    problems = [
        ("Matérn 1/2, uniform", matern(0.5), plane),
        ("Matérn 3/2, uniform", matern(), plane),
        ("RBF, uniform", matern(torch.inf), plane),
        ("Matérn 3/2, lengthscale 10", matern(lengthscale=10.0), plane),
        ("Matérn 1/2, ten clusters", matern(0.5), clusters),
        ("Matérn 3/2, 1-D", matern(dim=1), random.uniform(count, 1)),
        ("Matérn 3/2, 3-D", matern(dim=3), random.uniform(count, 3)),
    ]
    if satellite.exists():
        cells = torch.from_numpy(np.load(satellite)["train_x"])
        problems.append((f"Matérn 1/2, {len(cells):,} satellite cells", matern(0.5), cells))
    else:
        print(f"(No {satellite}: see github.com/finnlindgren/heatoncomparison for the data.)")
    return (
        (name, *measure(covariance, x, 1e-10, columns=10, calls=30, repeats=1))
        for name, covariance, x in problems
    )


def main():
    parsed = options(__doc__)
    count, rows = (10_000, 200) if parsed.quick else (100_000, 5000)
    try:
        import pykeops  # noqa: F401
    except ImportError:
        print("KeOps is not installed, so the comparison with it is skipped.")
    else:
        table(
            f"n = {count:,} scattered in 2-D (KeOps timed on {rows:,} rows and scaled)",
            ["kernel", "planned for", "tol", "error", "set-up s", "product s", "both s", "KeOps s"]
            + ["ratio, product", "ratio, both", "target"],
            against_keops(count, rows),
        )
    table(
        f"From n = {count:,} to {10 * count:,}: set-up and one product",
        ["kernel", "small s", "large s", "growth", "small GB", "large GB", "growth"]
        + ["growth above the imports", "error", "target"],
        growth(count),
    )
    table(
        f"n = {count:,}, tol = 1e-10, 10 columns, planned for 30 calls",
        ["problem", "back end", "set-up s", "call s", "error"],
        other_problems(count, parsed.data / "heaton_satellite.npz"),
    )


if __name__ == "__main__":
    main()
