"""Preconditioned conjugate gradients on many columns, and the inverse square root it also gives."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import eigvalsh_tridiagonal
from scipy.special import ellipj, ellipk
from torch import Tensor

from ..runtime.progress import progress

Map = Callable[[Tensor], Tensor]

# Ritz values approach the smallest eigenvalue from above, so only this share of one is trusted.
_RITZ_SHARE = 0.5
_WATCHED_COLUMNS = 2
_WARM_UP = 20
_MOST_ROOT_STEPS = 300


class Solution(NamedTuple):
    """What `pcg` reached. The errors come from the true residual, not from the recurrence."""

    values: Tensor  # (n, k)
    remainder: Tensor  # (n, k), rhs − A values
    residual: Tensor  # (k,), the remainder's 2-norm relative to that of rhs
    error: Tensor  # (k,), an estimate of the absolute error in the A-norm
    iterations: int
    spectrum: tuple[float, float]  # the least and greatest Ritz values of P⁻¹A, with 1 between


def column_dots(a: Tensor, b: Tensor) -> Tensor:
    return a.T @ b[:, 0] if a.shape[1] == 1 else (a * b).sum(0)


class Recurrence:
    """Conjugate gradients from a given residual, on the columns that are still `active`.

    Attributes:
        rho: rᵀP⁻¹r for each active column.
        gained: What the last step added to the solution's squared A-norm.
        broken: The active columns in which rounding has made A or P look indefinite.
        smallest: The least Ritz value of P⁻¹A that `watch_spectrum` has seen, and at most 1.
        largest: The greatest, and at least 1.
    """

    def __init__(
        self, matmul: Map, precondition: Map, residual: Tensor, preconditioned: Tensor
    ) -> None:
        self.matmul, self.precondition = matmul, precondition
        self.residual, self.preconditioned = residual.clone(), preconditioned
        self.direction = preconditioned.clone()
        self.rho = column_dots(residual, preconditioned)
        self.gained, self.broken = torch.zeros_like(self.rho), ~(self.rho > 0)
        self.active = torch.arange(residual.shape[1], device=residual.device)
        self.alphas = self.betas = residual.new_empty(0, residual.shape[1])
        self.smallest = self.largest = 1.0

    def step(self, solution: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Advance, adding the step to `solution`, and return the coefficients α and β."""
        image = self.matmul(self.direction)
        alpha = self.rho / column_dots(self.direction, image)
        sound = (alpha > 0) & alpha.isfinite()
        alpha = alpha.where(sound, 0.0)
        self.gained = alpha * self.rho
        if solution is not None:
            solution.addcmul_(self.direction, alpha)
        self.residual.addcmul_(image, alpha, value=-1)
        self.preconditioned = self.precondition(self.residual)
        rho = column_dots(self.residual, self.preconditioned)
        self.broken = ~(sound & (rho > 0))
        beta, self.rho = (rho / self.rho).where(~self.broken, 0.0), rho
        torch.addcmul(self.preconditioned, self.direction, beta, out=self.direction)
        self.alphas = torch.cat([self.alphas, alpha[None]])
        self.betas = torch.cat([self.betas, beta[None]])
        return alpha, beta

    def keep(self, mask: Tensor) -> None:
        self.residual, self.direction = self.residual[:, mask], self.direction[:, mask]
        self.alphas, self.betas = self.alphas[:, mask], self.betas[:, mask]
        self.rho, self.broken, self.active = self.rho[mask], self.broken[mask], self.active[mask]

    def ritz_values(self, column: int) -> np.ndarray:
        """Ascending estimates of eigenvalues of P⁻¹A, from one column's steps."""
        alpha, beta = (c[:, column].cpu().numpy() for c in (self.alphas, self.betas))
        alpha, beta = alpha[alpha > 0], beta[alpha > 0]
        if not len(alpha):
            return np.ones(1)
        diagonal = 1 / alpha
        diagonal[1:] += (beta / alpha)[:-1]
        return eigvalsh_tridiagonal(diagonal, (np.sqrt(beta) / alpha)[:-1])

    def watch_spectrum(self) -> None:
        steps = len(self.alphas)
        if steps % (1 + steps // 50) == 0:
            # All columns see one spectrum, and the slowest see most of its lower end.
            for column in self.betas[-1].argsort(descending=True)[:_WATCHED_COLUMNS].tolist():
                values = self.ritz_values(column)
                self.smallest = min(self.smallest, max(values[0], 1e-16))
                self.largest = max(self.largest, values[-1])

    def error(self, rho: Tensor) -> Tensor:
        """The A-norm error behind a residual with rᵀP⁻¹r = rho."""
        return (rho.abs() / (_RITZ_SHARE * self.smallest)).sqrt()


def _descend(
    state: Recurrence, reached: Callable[[], Tensor], limit: int, patience: int
) -> tuple[Tensor, int, Tensor]:
    """Iterate until `reached()` holds in each column, or it stops gaining.

    Returns:
        The solution, the number of steps, and which columns ran out of steps or of patience.
    """
    result, solution = torch.zeros_like(state.residual), torch.zeros_like(state.residual)
    record, record_step = state.rho, torch.zeros_like(state.active)
    abandoned = torch.zeros_like(state.broken)
    steps = 0
    with progress("Conjugate gradients") as bar:
        while len(state.active):
            state.step(solution)
            state.watch_spectrum()
            steps += 1
            bar.update()
            # The residual often rises in the first steps, while the error is falling.
            gained = (state.rho < record / 4) | (steps == _WARM_UP)
            record, record_step = state.rho.where(gained, record), record_step.where(~gained, steps)
            slow = (steps - record_step > patience + record_step // 2) | (steps >= limit)
            done = reached() | state.broken | slow
            if bool(done.any()):
                abandoned[state.active[slow]] = True
                result[:, state.active[done]] = solution[:, done]
                solution = solution[:, ~done]
                record, record_step = record[~done], record_step[~done]
                state.keep(~done)
    return result, steps, abandoned


@torch.no_grad()
def pcg(
    matmul: Map,
    precondition: Map,
    rhs: Tensor,
    tol: float,
    *,
    energy: bool = False,
    start: Tensor | None = None,
    max_iterations: int = 2000,
    patience: int = 70,
) -> Solution:
    """Solve A x = rhs for (n, k) columns as well as rounding allows. The caller judges the result.

    A column leaves the batch once its recurrence meets `tol`. Its true residual is then computed,
    and it starts again from there for as long as that halves the error.

    Args:
        matmul: A, which is symmetric and positive definite.
        precondition: P⁻¹, for a P that is near A, in scale too.
        rhs: The columns.
        tol: The goal for each column's relative residual.
        energy: Let `tol` bound the estimated relative error in the A-norm instead.
        start: A first guess.
        max_iterations: The most steps in all.
        patience: Give up on a column whose residual does not halve in about this many steps.
    """
    scale = rhs.abs().amax(0)
    columns = (scale > 0).nonzero()[:, 0]
    scale = scale.where(scale > 0, 1.0)
    rhs = rhs / scale
    length = column_dots(rhs, rhs).sqrt()
    values = torch.zeros_like(rhs) if start is None else start / scale
    relative, rho = torch.zeros_like(scale), torch.zeros_like(scale)
    if not len(columns):
        return Solution(values, rhs, relative, rho, 0, (1.0, 1.0))
    remainder = rhs.clone() if start is None else rhs - matmul(values)
    residual = remainder[:, columns]
    preconditioned = precondition(residual)
    relative[columns] = column_dots(residual, residual).sqrt() / length[columns]
    rho[columns] = column_dots(residual, preconditioned).abs()
    goal = torch.full_like(scale, 0.9 * tol)
    iterations, smallest, largest = 0, 1.0, 1.0

    def reached() -> Tensor:
        active = columns[state.active]
        if not energy:
            return column_dots(state.residual, state.residual).sqrt() <= (goal * length)[active]
        size[active] += state.gained
        return state.error(state.rho) <= goal[active] * size[active].sqrt()

    size = column_dots(values, rhs).abs()
    while len(columns) and iterations < max_iterations:
        state = Recurrence(matmul, precondition, residual, preconditioned)
        state.smallest = smallest
        del residual, preconditioned
        trial, steps, abandoned = _descend(state, reached, max_iterations - iterations, patience)
        iterations, smallest = iterations + steps, state.smallest
        largest = max(largest, state.largest)
        trial += values[:, columns]
        residual = rhs[:, columns] - matmul(trial)
        preconditioned = precondition(residual)
        new_relative = column_dots(residual, residual).sqrt() / length[columns]
        new_rho = column_dots(residual, preconditioned).abs()
        size[columns] = column_dots(trial, rhs[:, columns]).abs()
        miss = state.error(new_rho) / size[columns].sqrt() if energy else new_relative
        gain = (new_rho / rho[columns]).sqrt() if energy else new_relative / relative[columns]
        better = (gain < 1) | (abandoned & gain.isfinite())
        improved = columns[better]
        values[:, improved], remainder[:, improved] = trial[:, better], residual[:, better]
        relative[improved], rho[improved] = new_relative[better], new_rho[better]
        goal[columns] = (miss / 30).clamp_min(tol / 2)
        again = (miss > tol) & (gain < 0.5) & ~abandoned
        columns = columns[again]
        residual, preconditioned = residual[:, again], preconditioned[:, again]
    error = state.error(rho) * scale
    return Solution(
        values.mul_(scale), remainder.mul_(scale), relative, error, iterations, (smallest, largest)
    )


def _inverse_root_fractions(lower: float, upper: float, count: int) -> tuple[np.ndarray, ...]:
    """Weights and shifts with t^(-1/2) ≈ Σ weight / (t + shift), by Zolotarev's quadrature."""
    parameter = 1 - lower / upper
    period = ellipk(parameter)
    sn, cn, dn, _ = ellipj((np.arange(count) + 0.5) * period / count, parameter)
    return 2 * period * math.sqrt(lower) / (math.pi * count) * dn / cn**2, lower * (sn / cn) ** 2


@torch.no_grad()
def inverse_root(matmul: Map, precondition: Map, rhs: Tensor, tol: float) -> Tensor:
    """(P⁻¹A)^(-1/2) P⁻¹ rhs, which turns draws from N(0, P) into draws from N(0, A⁻¹).

    The root is a sum of six shifted inverses, right to 1% for eigenvalues from 1e-3 to 1e4. One
    recurrence serves all the shifts, so memory does not grow with the number of steps.
    """
    weights, shifts = (rhs.new_tensor(a)[:, None] for a in _inverse_root_fractions(1e-3, 1e4, 6))
    state = Recurrence(matmul, precondition, rhs, precondition(rhs))
    directions = state.direction.expand(len(shifts), -1, -1).clone()
    result, goal = torch.zeros_like(rhs), tol * state.rho.sqrt()
    # A shifted system's residual is `zeta` times the plain one, and `ratio` is zeta's last change.
    zeta = ratio = rhs.new_ones(len(shifts), rhs.shape[1])
    carried = torch.zeros_like(state.rho)
    for _ in range(_MOST_ROOT_STEPS):
        alpha, beta = state.step()
        state.watch_spectrum()
        ratio = 1 / (1 + alpha * (shifts + carried * (1 - ratio)))
        zeta, carried = zeta * ratio, (beta / alpha).where(~state.broken, 0.0)
        for j, direction in enumerate(directions):
            result.addcmul_(direction, weights[j] * alpha * ratio[j])
            direction.mul_(beta * ratio[j] ** 2).addcmul_(state.preconditioned, zeta[j])
        if bool(((state.error(state.rho) <= goal) | state.broken).all()):
            break
    return result
