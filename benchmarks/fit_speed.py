"""How long `fit` takes on real data: alone, beside a busy process, and at the last release."""

import math
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import torch

import gpytorch_lc as lc
from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.dense.cholesky import kernel_cholesky, solve_lower

from . import datasets
from .common import in_checkout, options, table

QUICK_ROWS = 2500
# A dense factor of so many points takes 3.2 GB. More are measured with many neighbours instead.
DENSE_ROWS, MEASURING_NEIGHBORS = 20_000, 1000


def timed_fit(x, y):
    """The seconds and the fitted state. Either version runs it, so it uses public names only."""
    import time

    lc.fit(lc.GPRegression(x[:600], y[:600]), neighbors=24)  # Compiles or loads the loops.
    model, start = lc.GPRegression(x, y), time.perf_counter()
    lc.fit(model)
    return time.perf_counter() - start, model.state_dict()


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
    factor = kernel_cholesky(read_kernel(model.covar_module, x), x, model.likelihood.noise[0])
    whitened = solve_lower(factor, (y - model.mean_module(x))[:, None])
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
    ours = Path(lc.__file__).resolve().parents[1]
    for name in arguments.sets:
        try:
            x, y, _, _ = datasets.load(name, arguments.data)
        except FileNotFoundError as error:
            print(f"Skipped {name}: {error}", file=sys.stderr)
            continue
        if arguments.quick:
            x, y = (values[:: len(y) // QUICK_ROWS].clone() for values in (x, y))
        seconds, state = in_checkout(ours, timed_fit, x, y)
        with busy_process():
            crowded, _ = in_checkout(ours, timed_fit, x, y)
        measure = "dense" if len(y) <= DENSE_ROWS else f"{MEASURING_NEIGHBORS} neighbours"
        row = [name, f"{len(y)} × {x.shape[1]}", seconds, crowded, crowded / seconds, measure]
        if arguments.release is None:
            yield *row, f"{next(log_likelihoods(x, y, [state])):.1f}"
            continue
        before, old_state = in_checkout(arguments.release, timed_fit, x, y)
        old, new = log_likelihoods(x, y, [old_state, state])
        yield *row, f"{new:.1f}", f"{old:.1f}", f"{new - old:+.2f}", before, before / seconds


def main():
    sets = {"nargs": "+", "choices": datasets.NAMES, "default": ["argo", "elevators"]}
    arguments = options(__doc__, sets=sets)
    header = ["data", "rows × columns", "fit, s", "beside a busy process, s"]
    header += ["ratio (target: at most 2.5)", "measure", "log likelihood"]
    if arguments.release:
        header += ["the release's", "gain (target: over −1)", "the release's fit, s"]
        header += ["times quicker (target: 3)"]
    else:
        print("The release is left out: pass --release with the path of a checkout of it.")
    table("Fitting the default GPRegression", header, rows(arguments))


if __name__ == "__main__":
    main()
