"""`python -m gpytorch_lc.precompile` fills the cache of compiled loops, as for a container image.

It solves small problems that between them reach every loop. The cache serves this CPU model only.
"""

import warnings

from gpytorch.kernels import MaternKernel, ScaleKernel
from torch import Tensor

from . import GPRegression, condition, cover_tree, fit, kernel_operator, sparse_cholesky
from .errors import PerformanceWarning
from .kernels import NonstationaryMaternKernel
from .numerics.geometry.kdtree_loops import leaves_within
from .numerics.kriging.search_loops import in_gaps, site_tree
from .numerics.runtime.randomness import Random


def _regression(x: Tensor) -> None:
    y = (30 * x[:, 0]).sin() * (20 * x[:, -1]).cos() + 0.1 * Random(1).normal(len(x))
    post = condition(fit(GPRegression(x, y)))
    queries = Random(2).uniform(2000, x.shape[1])
    post.predict(queries)
    post(0.4 + 0.2 * queries[:20]).sample()
    post.sample_paths(2, seed=0)(queries[:20])
    post.gradient(queries[:20])
    post.average(0.4 + 0.01 * queries[:20])


def _products(x: Tensor) -> None:
    rough = MaternKernel(0.5).double().initialize(lengthscale=0.1)
    varying = NonstationaryMaternKernel(0.5, lambda x: 0.05 + 0.1 * x[..., 0])
    for kernel, backend in ((rough, "tree"), (rough, "split"), (varying, "split")):
        kernel_operator(kernel.requires_grad_(False), x, tol=1e-4, backend=backend) @ x


def _factors(x: Tensor) -> None:
    kernel = ScaleKernel(MaternKernel(1.5) + MaternKernel(0.5)).double()
    sparse_cholesky(kernel, x, noise=0.01, pattern="conditional")
    _ = [cover_tree(points, 0.1).assignment for points in (x, x.float())]


def _searches(x: Tensor) -> None:
    """Those that only some problems need."""
    tree = site_tree(x.numpy())
    in_gaps(tree, x.numpy())
    leaves_within(tree.boxes, tree.boxes[1], 0.0, tree.first)


def main() -> None:
    # A cache that cannot be written defeats the purpose.
    warnings.filterwarnings("error", "Compiled loops are not cached", PerformanceWarning)
    x = Random().uniform(20_000, 2)
    x = x[(x - 0.5).norm(dim=1) > 0.1]  # Queries in a hole need selection.
    jobs = [
        ("Fits and tiles", _regression, x),
        ("Time series", _regression, x[:5000, :1]),
        ("Kernel products", _products, x[:5000]),
        ("Sparse factors and cover trees", _factors, x[:500]),
        ("Searches", _searches, x[:500]),
    ]
    for name, job, points in jobs:
        print(name, flush=True)
        job(points)


if __name__ == "__main__":
    main()
