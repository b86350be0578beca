"""Stream up to 1e8 points through the smooth route, and spread a tiled map over two workers."""

import math

import numpy as np
import torch

import gpytorch_lc as lc
from tests.helpers import oracle
from tests.helpers.problems import in_box, make_kernel, targets, uniform

from .common import in_fresh_process, options, peak_gb, table, timed

NOISE, LENGTHSCALE, BATCH, SITES = 0.1, 0.25 / math.sqrt(2), 500_000, 2000
UNIT = lc.Box([0, 0], [1, 1])


def stream(count, sites, sums):
    """Fresh noise at sites that recur, so that the sites' averages give the exact posterior.

    The method does not notice the repeats: every point costs it what a new one would.
    """
    random, repeats = np.random.default_rng(0), BATCH // SITES
    for _ in range(count // BATCH):
        y = targets(sites, 0).numpy() + math.sqrt(NOISE) * random.standard_normal((repeats, SITES))
        sums += y.sum(0)
        yield sites.repeat(repeats, 1), y.ravel()


def condition_on(count):
    sites, sums, points = uniform(SITES, 2), np.zeros(SITES), in_box(0, 1, 1000, 2)
    kernel = make_kernel(math.inf, LENGTHSCALE)
    model = lc.GPRegression(sites[:2], [0, 0], kernel=kernel, noise=NOISE, mean="zero")
    lc.condition(model, UNIT, data=stream(BATCH, sites, sums.copy()))  # Loads libraries.
    post, seconds = timed(lambda: lc.condition(model, UNIT, data=stream(count, sites, sums)))
    answer, peak, each = post.predict(points), peak_gb(), count // SITES
    exact = oracle.DensePosterior(
        oracle.matern(math.inf, LENGTHSCALE), sites, torch.from_numpy(sums) / each, NOISE / each
    )
    error = max(exact.errors(points, *answer))
    return [f"{count:.0e}", seconds, 1e9 * seconds / count, peak, error]


def map_rows(count, side):
    from dask.distributed import Client, LocalCluster

    x, axis = uniform(count, 2), torch.linspace(0, 1, side, dtype=torch.float64)
    model = lc.GPRegression(x, targets(x, 0.01), kernel=make_kernel(1.5, 0.05), noise=0.01)
    post, points = lc.condition(model, UNIT), torch.cartesian_prod(axis, axis)
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **loopback,
        ) as cluster,
        Client(cluster) as client,
    ):
        client.run(lambda: lc.__name__)  # Imports the package on the workers.
        (mean, variance), spread = timed(lambda: lc.distributed.predict(post, points))
    (own_mean, own_variance), alone = timed(lambda: post.predict(points))
    sd = own_variance.sqrt()
    gap = torch.stack([mean - own_mean, variance.sqrt() - sd]).abs() / sd
    yield [f"one process, {torch.get_num_threads()} threads", alone, ""]
    yield ["two workers, 1 thread each", spread, float(gap.max())]


def main():
    args = options(__doc__)
    table(
        "One pass over a generator, tol=1e-3 (target: linear time, under 2 GB at 1e8)",
        ["n", "seconds", "ns a point", "peak GB", "error against dense Cholesky, sd"],
        (
            in_fresh_process(condition_on, count)
            for count in ((10**6, 4 * 10**6) if args.quick else (10**6, 10**7, 10**8))
        ),
    )
    try:
        import distributed  # noqa: F401
    except ImportError:
        print("\nThe map on workers is skipped: Dask is not installed.")
        return
    count, side = (6000, 60) if args.quick else (40_000, 400)
    table(
        f"A {side} × {side} map from n = {count}, Matérn 3/2 (the workers share this computer)",
        ["where", "seconds", "difference, sd"],
        map_rows(count, side),
    )


if __name__ == "__main__":
    main()
