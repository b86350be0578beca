"""How long `fit` takes on real data: alone, beside a busy process, and at the last release."""

import argparse
import math
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import torch

import gpytorch_lc as lc
from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.dense.cholesky import kernel_cholesky, solve_lower

from . import datasets
from .common import table

QUICK_ROWS = 2500
# A dense factor of so many points takes 7.2 GB. More are measured with many neighbours instead.
DENSE_ROWS, MEASURING_NEIGHBORS = 30_000, 1000

# Runs with either version of the package, in a process of its own, so it uses public names only.
TIMED_FIT = """
import sys, time, torch, gpytorch_lc as lc
x, y = torch.load(sys.argv[1])
lc.fit(lc.GPRegression(x[:600], y[:600]), neighbors=24)  # Compiles or loads the loops.
model, start = lc.GPRegression(x, y), time.perf_counter()
lc.fit(model)
torch.save((time.perf_counter() - start, model.state_dict(), lc.__file__), sys.argv[2])
"""


def timed_fit(checkout, x, y):
    """The seconds and the fitted state, by the package in this checkout."""
    with tempfile.TemporaryDirectory() as folder:
        data, result = Path(folder) / "data.pt", Path(folder) / "result.pt"
        torch.save((x, y), data)
        environment = os.environ | {"PYTHONPATH": str(checkout)}
        command = [sys.executable, "-c", TIMED_FIT, data, result]
        subprocess.run(command, env=environment, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        seconds, state, imported = torch.load(result)
    if not Path(imported).resolve().is_relative_to(checkout):
        raise RuntimeError(f"The fit imported {imported}, which is not in {checkout}.")
    return seconds, state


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


def rows(arguments, release):
    ours = Path(lc.__file__).resolve().parents[1]
    for name in arguments.sets:
        try:
            x, y, _, _ = datasets.load(name, arguments.data)
        except FileNotFoundError as error:
            print(f"Skipped {name}: {error}", file=sys.stderr)
            continue
        if arguments.quick:
            x, y = (values[:: len(y) // QUICK_ROWS].clone() for values in (x, y))
        seconds, state = timed_fit(ours, x, y)
        with busy_process():
            crowded, _ = timed_fit(ours, x, y)
        measure = "dense" if len(y) <= DENSE_ROWS else f"{MEASURING_NEIGHBORS} neighbours"
        row = [name, f"{len(y)} × {x.shape[1]}", seconds, crowded, crowded / seconds, measure]
        if release is None:
            yield *row, f"{next(log_likelihoods(x, y, [state])):.1f}"
            continue
        before, old_state = timed_fit(release, x, y)
        old, new = log_likelihoods(x, y, [old_state, state])
        yield *row, f"{new:.1f}", f"{old:.1f}", f"{new - old:+.2f}", before, before / seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="data folder")
    parser.add_argument("--release", type=Path, help="a checkout of the last release")
    parser.add_argument("--sets", nargs="+", choices=datasets.NAMES, default=["argo", "elevators"])
    parser.add_argument("--output", help="unused: this benchmark draws no picture")
    arguments = parser.parse_args()
    header = ["data", "rows × columns", "fit, s", "beside a busy process, s"]
    header += ["ratio (target: at most 2.5)", "measure", "log likelihood"]
    release = arguments.release and arguments.release.resolve()
    if release and (release / "gpytorch_lc").is_dir():
        header += ["the release's", "gain (target: over −1)", "the release's fit, s"]
        header += ["times quicker (target: 3)"]
    else:
        print("The release is left out: pass --release with the path of a checkout of it.")
        release = None
    table("Fitting the default GPRegression", header, rows(arguments, release))


if __name__ == "__main__":
    main()
