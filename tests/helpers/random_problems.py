"""Random problems against dense Cholesky.

For many: `python -m tests.helpers.random_problems 0 2000`.
"""

import math
import random
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.conditioning.routes.chooser import ROUTES
from gpytorch_lc.numerics.products import field
from tests.helpers.forcing import forcing
from tests.helpers.problems import normal, uniform
from tests.helpers.random_layouts import at_stations, draw_points, draw_region, with_gaps
from tests.helpers.random_models import draw_model
from tests.helpers.worst_query import Judge, functional_share, worst_share

EVERY_ROUTE = [route.name for route in ROUTES]
# Attempts that would take seconds give up at this size. That changes which route answers, not how.
LARGEST = 800
# The share of cases that are large in earnest. Each takes several seconds.
LARGE_SHARE = 0.012


class Outcome(NamedTuple):
    """`share` is the worst error over what the contract allows, and None after a refusal."""

    label: str
    route: str
    share: float | None

    @property
    def verdict(self):
        return "refused" if self.share is None else "passed" if self.share <= 1 else "missed"


def draw_updates(choose, drawn, queries, seed):
    """Batches (x, y, noise) among the queries, whose noise is unrelated to the model's."""
    batches = []
    for turn in range(choose.choice([0, 0, 0, 1, 1, 3])):
        count, level = choose.choice([1, 5, 60]), 10 ** choose.uniform(-7, 0)
        ends = (len(queries) * uniform(2, count, seed=seed + 10 + turn)).long()
        x = queries[ends[0]].lerp(queries[ends[1]], choose.choice([0.01, 0.3]))
        y = drawn.signal(x) + level**0.5 * normal(count, seed=seed + 20 + turn)
        batches.append(
            (
                drawn.domain(drawn.units(x)),
                drawn.height * y,
                torch.full_like(y, level * drawn.height**2),
            )
        )
    return batches


def reloaded(post, drawn):
    with tempfile.TemporaryDirectory() as folder:
        post.save(path := Path(folder) / "post.pt")
        return lc.load(path, kernel=drawn.code)


def route_of(post):
    """The chooser's name for it, or the report's if it was loaded from a file."""
    reasons = post.report.reasons
    return reasons[-1].split(":")[0] if reasons else post.report.route


def check(seed):
    choose = random.Random(seed)
    dim = choose.choice([1, 1, 2, 2, 2, 3, 3, 4, 7])
    # Few problems would suit these two routes by chance.
    stations, no_factor = seed % 16 == 6, seed % 16 == 10
    dim = max(dim, 2) if stations else 4 + dim % 3 if no_factor else dim
    large = choose.random() < LARGE_SHARE
    count = choose.randint(3100, 4500) if large else round(10 ** choose.uniform(1.2, 3.15))
    layout, x = draw_points(choose, count, dim, seed)
    layout, x = ("stations", at_stations(choose, x, seed)) if stations else (layout, x)
    if gaps := seed % 8 == 1:
        layout = choose.choice(["towns", "tracks", "holes"])
        x = with_gaps(choose, layout, count, dim, seed)
    kind, x, make_region, queries = draw_region(choose, x, seed, "box" if no_factor else None)
    lowest = choose.uniform(-8, 0)
    noise = 10 ** (lowest + choose.choice([0, 0, -lowest]) * uniform(len(x), seed=seed + 4))
    tol = 10.0 ** choose.choice([-2, -3, -3, -3, -4, -6, -8])
    family = "space and time" if stations else "smooth" if no_factor else None
    drawn = draw_model(choose, x, noise, queries, seed, family)
    queries = torch.cat([queries, drawn.suspects])
    updates, reload = draw_updates(choose, drawn, queries, seed), choose.random() < 0.25
    # Half of the time, take the paths of large problems at a size that has a dense reference.
    as_if_large = (choose.random() < 0.5 and not large) or stations
    routes = ["iterative"] if no_factor else ["tiles"] if gaps else EVERY_ROUTE * as_if_large
    label = (
        f"{seed=} n={len(x)} {dim=} {layout} {kind} {drawn.label} noise=1e{lowest:.1f} {tol=}"
        f" updates={[f'{len(y)} at {float(v[0]) / drawn.height**2:.0e}' for _, y, v in updates]}"
        + " reloaded" * reload
        + " as if large" * as_if_large
    )
    route = "none"
    rungs = ("selected", "uncompiled") * (seed % 16 == 1)
    forced = forcing(*routes, rungs=rungs, dense=not no_factor, largest=LARGEST)
    with forced, pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        if as_if_large:  # The mean's field then takes a grid.
            patch.setattr(field, "_QUERIES_PER_SOURCE", 30)
        warnings.simplefilter("ignore", lc.PerformanceWarning)
        try:
            post = lc.condition(drawn.model, make_region(drawn.units, drawn.scale), tol=tol)
            for new, y, variances in updates:
                route = route_of(post)
                post = post.update(new, y, noise=variances)
            post = reloaded(post, drawn) if reload else post
            route, region = route_of(post), post.region
            judge = Judge(drawn, updates, tol)
            # A loaded posterior may lack the data, and other points can take long to set up.
            anywhere = not reload and len(x) < 300

            def allowed(points):
                return points if anywhere else points[region.contains(points)]

            queries = torch.cat([drawn.units(queries), *(new[:20] for new, _, _ in updates)])
            share = worst_share(post, judge, queries, allowed, seed)
            # A file may hold no data, which functionals need off the smooth route.
            if not reload and (seed % 3 == 0 or drawn.last_term):
                parts = [(post.component(-1), drawn.last_term, 0.0)] if drawn.last_term else []
                given = allowed(judge.domain(queries)), drawn.scale, parts, seed
                share = max(share, functional_share(post, judge, *given))
        except lc.ToleranceError as error:
            return Outcome(f"{label}: {error}", route, None)
    return Outcome(label, route, share)


def main(seeds):
    counts, worst = Counter(), 0.0
    for seed in seeds:
        try:
            outcome = check(seed)
        except Exception as error:
            outcome = Outcome(f"{seed=} {error!r}", "crashed", math.inf)
        counts[outcome.verdict, outcome.route] += 1
        worst = max(worst, outcome.share or 0.0)
        if outcome.verdict != "passed":
            share = "" if outcome.share is None else f" by {outcome.share:.3g}"
            print(f"{outcome.verdict}{share} on {outcome.route}: {outcome.label}", flush=True)
    for verdict in ("passed", "refused", "missed"):
        routes = {route: count for (kind, route), count in counts.items() if kind == verdict}
        print(f"{verdict}: {sum(routes.values())} {routes}")
    print(f"worst error: {worst:.3g} of the tolerance")
    return worst <= 1


if __name__ == "__main__":
    sys.exit(not main(range(*map(int, sys.argv[1:]))))
