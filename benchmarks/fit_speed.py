"""How long `fit` takes on real data: alone, beside a busy process, and at the last release."""

import math
import subprocess
import sys
from contextlib import contextmanager

import torch

import gpytorch_lc as lc

from . import datasets
from .checkouts import ROOT, in_checkout
from .common import options, table
from .predicting import fit_job
from .references import dense_kernel

QUICK_ROWS = 2500
# A dense factor of so many points takes 3.2 GB. More are measured with many neighbours instead.
DENSE_ROWS, MEASURING_NEIGHBORS = 20_000, 1000


def timed_fit(checkout, x, y, quick):
    """The seconds and the fitted state."""
    state, seconds, _ = in_checkout(checkout, fit_job, x, y, quick=quick)
    return seconds["fit"], state


@contextmanager
def busy_process():
    process = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    try:
        yield
    finally:
        process.kill()
        process.wait()


@torch.no_grad()
def dense_log_likelihood(model):
    (x,), y = model.train_inputs, model.train_targets
    matrix = dense_kernel(model)(x, x)
    matrix.diagonal().add_(model.likelihood.noise.item())
    factor, residual = torch.linalg.cholesky(matrix.T, out=matrix.T), y - model.mean_module(x)
    whitened = torch.linalg.solve_triangular(factor, residual[:, None], upper=False)
    squares = whitened.square().sum() + len(y) * math.log(2 * math.pi)
    return float(-factor.diagonal().log().sum() - squares / 2)


@torch.no_grad()
def log_likelihoods(x, y, states):
    """Of each state by one measure, which keeps its neighbours unless they suit a state badly."""
    model = lc.GPRegression(x, y)
    mll = lc.FastMarginalLogLikelihood(model.likelihood, model, neighbors=MEASURING_NEIGHBORS)
    for state in states:
        model.load_state_dict(state)
        dense = len(y) <= DENSE_ROWS
        yield dense_log_likelihood(model) if dense else len(y) * mll(model(x), y).item()


def rows(arguments):
    for name in arguments.sets:
        try:
            x, y, _, _ = datasets.load(name, arguments.data)
        except FileNotFoundError as error:
            print(f"Skipped {name}: {error}", file=sys.stderr)
            continue
        if arguments.quick:
            x, y = (values[:: len(y) // QUICK_ROWS].clone() for values in (x, y))
        seconds, state = timed_fit(ROOT, x, y, arguments.quick)
        with busy_process():
            crowded, _ = timed_fit(ROOT, x, y, arguments.quick)
        measure = "dense" if len(y) <= DENSE_ROWS else f"{MEASURING_NEIGHBORS} neighbours"
        row = [name, f"{len(y)} × {x.shape[1]}", seconds, crowded, crowded / seconds, measure]
        if arguments.release is None:
            yield *row, f"{next(log_likelihoods(x, y, [state])):.1f}"
            continue
        before, old_state = timed_fit(arguments.release, x, y, arguments.quick)
        old, new = log_likelihoods(x, y, [old_state, state])
        yield *row, f"{new:.1f}", f"{old:.1f}", f"{new - old:+.2f}", before, before / seconds


def main():
    sets = {"nargs": "+", "choices": datasets.NAMES, "default": ["argo", "elevators"]}
    arguments = options(__doc__, sets=sets)
    header = ["data", "rows × columns", "fit, s", "beside a busy process, s"]
    header += ["ratio (target: at most 2.5)", "measure", "log likelihood"]
    if arguments.release:
        header += ["the release's", "gain (target: over −1)", "the release's fit, s"]
        header += ["times quicker"]
    else:
        print("The release is left out: pass --release with the path of a checkout of it.")
    table("Fitting the default GPRegression", header, rows(arguments))


if __name__ == "__main__":
    main()
