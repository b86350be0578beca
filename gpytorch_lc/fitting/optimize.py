"""Minimise a negative log likelihood within bounds, in few evaluations.

The objective is in units of log likelihood and the coordinates are of order one, so "converged"
can mean that little is left to gain, which holds at any n and along flat ridges too.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize


class Evaluation(NamedTuple):
    """An infinite value marks a point that cannot be evaluated."""

    value: float
    gradient: np.ndarray
    information: np.ndarray | None = None  # A positive semidefinite stand-in for the Hessian.
    # Given if the objective is found only roughly: a smooth, cheaper one with the same gradient.
    nearby: "Objective | None" = None


Objective = Callable[[np.ndarray], Evaluation]
# A step, and the part of the gradient's change over it that the information did not foresee.
Secant = tuple[np.ndarray, np.ndarray]
# Gives quantities that must not be negative, and their derivatives, one row for each.
Limits = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

NEWTON_SIZE = 40
_LARGEST_LIMITED = 400  # L-BFGS-B knows no limits, so with them Newton's method goes further.
_DIFFERENCE, _LEAST_CURVATURE, _LARGEST_RADIUS = 1e-3, 1e-3, 3.0
# Rounding may stall a search this close to the optimum, which no inference can tell from it.
_NEGLIGIBLE = 0.1
# Of the values tried on elevators, pol and protein, these took the fewest evaluations.
_SECANTS, _LONGEST_SECANT = 3, 0.25
# Next to the optimum, a search ends if so many evaluations together gain less than the tolerance.
_PATIENCE = 5
# Steps over which the gradients at their ends tell a rough objective's gain better than values do.
_LONGEST_BY_SLOPES = 0.5
# A limit enters a step as a spring this much stiffer, in amplitude, than the objective.
_STIFFNESS, _MOST_RETURNS = 1e4, 50


class Minimum(NamedTuple):
    point: np.ndarray
    value: float
    hessian: np.ndarray | None
    gained: float
    remaining: float  # An estimate of what is left to gain.
    converged: bool


class _Chart(NamedTuple):
    """The coordinates of one step.

    A lengthscale so long that it hardly matters has next to no slope in its logarithm, even if a
    shorter one would be far better. Its step is then in 1/ℓ², in `units` of one standard error.
    """

    point: np.ndarray
    units: np.ndarray

    @staticmethod
    def off_plateaus(
        point: np.ndarray, gradient: np.ndarray, information: np.ndarray, plateaus: np.ndarray
    ) -> "_Chart":
        errors = information.diagonal().clip(1e-200) ** -0.5
        return _Chart(point, np.where((point > plateaus) & (gradient > 0), errors.clip(1), 1.0))

    def curvature(self, information: np.ndarray, secants: list[Secant]) -> np.ndarray:
        plain = self.units == 1
        scaled = information * self.units * self.units[:, None]
        return _corrected(scaled, [(step * plain, change * plain) for step, change in secants])

    def room(self, bounds: optimize.Bounds) -> tuple[np.ndarray, np.ndarray]:
        plain = self.units == 1
        lower, upper = bounds.lb - self.point, bounds.ub - self.point
        shortest = -np.expm1(-2 * lower.clip(-300)) / 2 / self.units
        return np.where(plain, lower, shortest), np.where(plain, upper, 0.0)

    def after(self, step: np.ndarray) -> np.ndarray:
        curved = -np.log1p(-2 * self.units * step.clip(max=0)) / 2
        return self.point + np.where(self.units == 1, step, curved)


def minimize(
    objective: Objective,
    start: np.ndarray,
    bounds: optimize.Bounds,
    *,
    tolerance: float,
    max_iterations: int,
    hessian: np.ndarray | None = None,
    limits: Limits | None = None,
    plateaus: np.ndarray | None = None,
) -> Minimum | None:
    """Descend until less than `tolerance` is left to gain; None if `start` cannot be evaluated.

    The `hessian` of a cheaper, similar objective saves most of the evaluations where there is no
    information. Beyond its entry of `plateaus`, a coordinate u acts through exp(−2u) alone.
    """
    point = allowed_point(start, bounds, limits)
    value, gradient, information, nearby = objective(point)
    if not math.isfinite(value):
        return None
    if len(point) > NEWTON_SIZE and (limits is None or len(point) > _LARGEST_LIMITED):
        return _limited_memory(objective, point, value, bounds, max_iterations)
    first, radius, age = value, 1.0, 0
    secants: list[Secant] = []
    gains: list[float] = []
    for iteration in range(max_iterations + 1):
        chart = _Chart(point, np.ones_like(point))
        if information is not None:
            if plateaus is not None and limits is None:
                chart = _Chart.off_plateaus(point, gradient, information, plateaus)
            hessian = _corrected(information, secants)  # For a later objective that has none.
            curvature = chart.curvature(information, secants)
        else:
            if hessian is None or age >= max(8, len(point)):
                hessian, age = _difference_hessian(nearby or objective, point, gradient, bounds), 0
            curvature = hessian
        model = chart.units * gradient, curvature, chart.room(bounds)
        edges = None if limits is None else _unit_edges(*limits(point))
        step, remaining = _best_step(*model, max(radius, 1.0), edges)
        crawls = len(gains) >= _PATIENCE and sum(gains[-_PATIENCE:]) < tolerance
        if remaining < (max(tolerance, _NEGLIGIBLE) if crawls else tolerance):
            break
        if iteration == max_iterations:
            break
        step, expected = (step, remaining) if radius >= 1 else _best_step(*model, radius, edges)
        if expected < 1e-3 * tolerance or radius < 1e-7:
            break
        length = float(np.abs(step).max())
        step = allowed_point(chart.after(step), bounds, limits) - point
        trial_value, trial_gradient, trial_information, trial_nearby = objective(point + step)
        gain, age = value - trial_value, age + 1
        if nearby and math.isfinite(gain) and np.abs(step).max() <= _LONGEST_BY_SLOPES:
            gain = -float((gradient + trial_gradient) @ step) / 2
        if gain > -2 * expected:
            hessian = _updated(hessian, step, trial_gradient - gradient)
        short = np.abs(step).max() <= (_LONGEST_BY_SLOPES if nearby else _LONGEST_SECANT)
        if short and information is not None and trial_information is not None:
            foreseen = (information + trial_information) @ step / 2
            secants = [*secants, (step, trial_gradient - gradient - foreseen)][-_SECANTS:]
        gains.append(max(gain, 0.0))
        if gain > 0:
            point, value, gradient = point + step, trial_value, trial_gradient
            information, nearby = trial_information, trial_nearby
        if gain < 0.1 * expected:
            radius = length / 3
        elif gain > 0.6 * expected:
            radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
    converged = remaining < max(tolerance, _NEGLIGIBLE)
    return Minimum(point, value, hessian, first - value, remaining, converged)


def allowed_point(point: np.ndarray, bounds: optimize.Bounds, limits: Limits | None) -> np.ndarray:
    """A near point within the bounds and, if Newton's method finds one, within the limits."""
    point = point.clip(bounds.lb, bounds.ub)
    for _ in range(_MOST_RETURNS):
        if limits is None:
            break
        edges = _unit_edges(*limits(point))
        if (edges[0] > -1e-12).all():
            break
        model = np.zeros_like(point), np.eye(len(point)), (bounds.lb - point, bounds.ub - point)
        point = (point + _best_step(*model, _LARGEST_RADIUS, edges)[0]).clip(bounds.lb, bounds.ub)
    return point


def _unit_edges(slack: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distances to the limits and their unit normals, without those that have no slope."""
    lengths = np.linalg.norm(slopes, axis=1)
    usable = (lengths > 0) & np.isfinite(lengths) & np.isfinite(slack)
    return slack[usable] / lengths[usable], slopes[usable] / lengths[usable, None]


def _difference_hessian(
    objective: Objective, point: np.ndarray, gradient: np.ndarray, bounds: optimize.Bounds
) -> np.ndarray:
    """Differences of gradients, with the eigenvalues made positive."""
    rows = np.zeros((len(point), len(point)))
    for axis, unit in enumerate(np.eye(len(point))):
        for shift in (_DIFFERENCE, -_DIFFERENCE):
            if bounds.lb[axis] <= point[axis] + shift <= bounds.ub[axis]:
                value, shifted, *_ = objective(point + shift * unit)
                if math.isfinite(value):
                    rows[axis] = (shifted - gradient) / shift
                    break
    # A coordinate that presses on its bound must not lend its negative curvature to the others.
    held = np.where(gradient > 0, point - bounds.lb, bounds.ub - point) < 1e-9
    coupled = np.outer(~held, ~held) | np.eye(len(point), dtype=bool)
    values, vectors = np.linalg.eigh((rows + rows.T) / 2 * coupled)
    return (vectors * np.abs(values).clip(_LEAST_CURVATURE)) @ vectors.T


def _best_step(
    gradient: np.ndarray,
    hessian: np.ndarray,
    room: tuple[np.ndarray, np.ndarray],
    radius: float,
    edges: tuple[np.ndarray, np.ndarray] | None,
) -> tuple[np.ndarray, float]:
    """The quadratic model's best step within the bounds and a cube, and what it should gain."""
    values, vectors = np.linalg.eigh(hessian)
    roots = np.sqrt(values.clip(max(_LEAST_CURVATURE, 1e-14 * values[-1])))
    root = (vectors * roots).T
    box = room[0].clip(-radius, -1e-15), room[1].clip(1e-15, radius)
    matrix, target = root, -(gradient @ vectors) / roots
    if edges is not None:
        # One more unknown for each limit, its distance after the step, which may not be negative.
        distances, normals = (part[edges[0] < radius * len(gradient)] for part in edges)
        count, stiffness = len(distances), _STIFFNESS * roots[-1]
        springs = stiffness * np.hstack([normals, -np.eye(count)])
        matrix = np.vstack([np.pad(root, ((0, 0), (0, count))), springs])
        target = np.r_[target, -stiffness * distances]
        box = np.r_[box[0], np.zeros(count)], np.r_[box[1], np.full(count, np.inf)]
    # By default the solver gives up after one pass for each unknown, which is often too few.
    solved = optimize.lsq_linear(matrix, target, box, "bvls", 1e-14, max_iter=20 * len(box[0]))
    step = solved.x[: len(gradient)].clip(*room)
    return step, float(-gradient @ step - np.square(root @ step).sum() / 2)


def _corrected(information: np.ndarray, secants: list[Secant]) -> np.ndarray:
    """The information, bent by what recent steps showed. A misspecified model needs that."""
    hessian = base = information + _LEAST_CURVATURE * np.eye(len(information))
    for step, excess in secants:
        hessian = _updated(hessian, step, base @ step + excess)
    return hessian


def _updated(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    predicted = hessian @ step
    modelled, measured = step @ predicted, step @ change
    if not modelled > 0:
        return hessian
    if measured < 0.2 * modelled:
        share = 0.8 * modelled / (modelled - measured)
        change, measured = share * change + (1 - share) * predicted, 0.2 * modelled
    return hessian + np.outer(change, change) / measured - np.outer(predicted, predicted) / modelled


def _limited_memory(
    objective: Objective,
    start: np.ndarray,
    first: float,
    bounds: optimize.Bounds,
    max_iterations: int,
) -> Minimum:
    """L-BFGS-B for many parameters. It has converged when ten iterations gain next to nothing."""
    history = [first]

    def finite(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, *_ = objective(point)
        # An infinite value would end the line search, where a worse one makes it step back.
        return (value if math.isfinite(value) else first + 1), gradient

    def watch(intermediate_result: optimize.OptimizeResult) -> None:
        history.append(intermediate_result.fun)
        if len(history) > 10 and history[-11] - history[-1] < _NEGLIGIBLE:
            raise StopIteration

    options = {"maxiter": max_iterations, "maxcor": 30, "ftol": 0, "gtol": 1e-3}
    result = optimize.minimize(
        finite, start, jac=True, method="L-BFGS-B", bounds=bounds, callback=watch, options=options
    )
    recent = history[-11:][0] - history[-1]
    converged = result.success or (len(history) > 1 and recent < _NEGLIGIBLE)
    return Minimum(result.x, history[-1], None, first - history[-1], recent, converged)
