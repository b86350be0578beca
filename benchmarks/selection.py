"""Conditional selection: the KL divergence of sparse factors, their speed, and repeated points."""

import contextlib
import ctypes
import importlib.util
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from pathlib import Path

import numpy as np
import torch

import gpytorch_lc as lc
from gpytorch_lc.operators import predict_selected
from tests.helpers.oracle import DensePosterior, distances, matern
from tests.helpers.problems import make_kernel, normal, uniform

from .common import in_fresh_process, options, table, timed

NU, LENGTHSCALE = 1.5, 0.1


def divergence_rows(count):
    clusters = uniform(count // 20, 2).repeat(20, 1) + 3e-3 * normal(count, 2)
    clouds = {"uniform 2-D": uniform(count, 2), "clusters": clusters, "5-D": uniform(count, 5)}
    for name, x in clouds.items():
        lengthscale = LENGTHSCALE if x.shape[1] == 2 else 1.0
        kernel = make_kernel(NU, lengthscale)
        exact = (
            2 * DensePosterior(matern(NU, lengthscale), x, x[:, 0], 0.0).factor.diag().log().sum()
        )
        for neighbors, group in ((10, 1), (30, 1), (30, 4)):
            build = partial(lc.sparse_cholesky, kernel, x, neighbors=neighbors, group=group)
            factors = build(pattern="nearest"), build(pattern="conditional")
            # The trace term of an optimal factor is exactly n, which leaves the determinants.
            nearest, conditional = (float(factor.logdet() - exact) / 2 for factor in factors)
            nonzeros = " / ".join(str(len(factor.factor.values())) for factor in factors)
            yield name, neighbors, group, nonzeros, nearest, conditional, nearest / conditional


def repeat_rows():
    sites, targets, kernel = uniform(500, 2), uniform(50, 2, seed=1), make_kernel(NU, LENGTHSCALE)
    for copies in (1, 4, 16):
        x, results = sites.repeat(copies, 1), []
        for target in targets[:, None]:
            nearest = distances(x, target)[:, 0].argsort()[:16]
            for rows in (nearest, lc.select(kernel, x, target, 16)):
                variance = predict_selected(kernel, x[rows], x[rows, 0], target, 16)[1]
                results.append((len(x[rows].unique(dim=0)), float(variance.sqrt())))
        yield copies, *np.reshape(results, (-1, 4)).mean(0).tolist()


def run_kolesky(count):
    """Its factor's nonzeros, the log determinant of its approximation, and its seconds."""
    # Its wheel lacks the MKL library behind one function, vdSqrt, which torch's MKL also has.
    library = Path(torch.__file__).parent / "lib" / "libtorch_cpu.so"
    if library.exists():
        ctypes.CDLL(str(library), mode=ctypes.RTLD_GLOBAL)
    from kolesky import kl_cholesky
    from sklearn.gaussian_process.kernels import Matern

    points, kernel = uniform(count, 2).numpy(), Matern(LENGTHSCALE, nu=NU)
    (factor, _), seconds = timed(lambda: kl_cholesky(points, kernel, 3, 1.5))
    return factor.nnz, -2 * np.log(factor.diagonal()).sum(), seconds


def speed_rows(count):
    x, kernel = uniform(count, 2), make_kernel(NU, LENGTHSCALE)
    results, neighbors, peer_seconds = {}, 30, None
    if importlib.util.find_spec("kolesky"):
        with contextlib.suppress(BrokenProcessPool):  # A missing library ends its process.
            peer = results["KoLesky, ρ = 3, λ = 1.5"] = in_fresh_process(run_kolesky, count)
            neighbors, peer_seconds = peer[0] // count - 1, peer[2]
    for pattern in ("nearest", "conditional"):
        for group in (1, 4):
            settings = {"neighbors": neighbors, "pattern": pattern, "group": group}
            operator, seconds = timed(partial(lc.sparse_cholesky, kernel, x, **settings))
            nonzeros = len(operator.factor.values())
            results[f"{pattern}, group = {group}"] = nonzeros, float(operator.logdet()), seconds
    best = min(logdet for _, logdet, _ in results.values())
    for name, (nonzeros, logdet, seconds) in results.items():
        ratio = peer_seconds / seconds if peer_seconds else ""
        yield name, nonzeros / count, (logdet - best) / 2, seconds, ratio
    if peer_seconds is None:
        print("\nKoLesky is not installed or did not load, and was skipped: pip install kolesky")


def main():
    small, large = (600, 5000) if options(__doc__).quick else (4000, 100_000)
    table(
        f"KL divergence of the sparse factor, Matérn 3/2, n = {small} (target: a ratio above 1)",
        ["points", "neighbors", "group", "nonzeros", "nearest", "conditional", "ratio"],
        divergence_rows(small),
    )
    table(
        "Sixteen of 500 repeated sites, averaged over 50 targets (target: no repeat selected)",
        ["copies", "nearest: sites", "nearest: sd", "selected: sites", "selected: sd"],
        repeat_rows(),
    )
    table(
        f"Order, pattern and factor, n = {large} (target: no slower than KoLesky)",
        ["factor", "nonzeros a row", "KL above the best", "seconds", "times faster than KoLesky"],
        speed_rows(large),
    )


if __name__ == "__main__":
    with torch.no_grad():
        main()
