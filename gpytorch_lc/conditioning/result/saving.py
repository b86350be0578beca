"""A `Conditional` as tensors and plain values. `loading` reads them."""

from typing import Any

from ...models.stored_prior import prior_state, task_values_state, trend_state
from ...numerics.priors.covariance import Mapped
from ...numerics.priors.factors import TaskValues
from ..shared.user_code import as_written
from ..storage.files import State
from ..storage.states import prior_checks, region_state


def conditional_state(conditional: Any) -> State:
    posterior, frame, noise = conditional._posterior, conditional._frame, conditional._noise
    mapped = isinstance(frame.covariance, Mapped)
    # The images of a region's points are known only roughly, so a query may need the data.
    predictor = None if posterior.needs_data or mapped else posterior.base.state()
    if predictor is None:
        problem = posterior.data("Saving").problem
        predictor = {"type": "data", "x": problem.x, "y": problem.y, "noise": problem.noise}
    data = posterior.workspace.problem.some_points if posterior.workspace else None
    checks = prior_checks(
        frame.mean,
        frame.covariance,
        posterior.base,
        frame.origin,
        frame.region or posterior.region,
        data,
    )
    if data is not None and frame.trend is not None and frame.trend.function is not None:
        checks = data[: len(checks)]  # It may be defined nowhere else. Its origin is zero.
    later = {
        "own_region": frame.region and region_state(frame.region),
        "outputs": frame.outputs,
        "trend": frame.trend and trend_state(frame.trend, checks),
        "columns": frame.columns,
        "is_latent": frame.is_latent,
        "link": frame.link if isinstance(frame.link, str) else None,
        "site_error": None if frame.site_error is None else [frame.site_error],
        "summands": frame.summands,
        "data_means": None if frame.data_means is None else [frame.data_means],
        "task_noise": task_values_state(noise) if isinstance(noise, TaskValues) else None,
    }
    return {
        "prior": prior_state(frame.mean, as_written(frame.covariance), checks),
        "origin": frame.origin,
        "noise": None if isinstance(noise, TaskValues) else noise,
        "extra_noise": conditional._extra,
        "seconds": conditional._seconds,
        "fixed_rank": conditional._fixed_rank,
        "region": region_state(posterior.region),
        "tol": posterior.tol,
        "base_tol": posterior.base_tol,
        "predictor": predictor,
        "pending": posterior.pending,
        "frame": {name: value for name, value in later.items() if value},
    }
