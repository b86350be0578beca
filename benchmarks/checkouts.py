"""Time a job in a process of its own, with this checkout's package and then with a release's.

A job is a module-level function of a benchmark. It calls `warm_up` first, and names its times with
`clocked`. It takes and returns tensors and plain values, and its module imports only released
names, since the rest of the package differs between checkouts.

If a loop has to compile during a job, the job is run again. A short one is repeated for up to 3 s,
and its median is taken.
"""

import gc
import math
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from .common import table, timed

ROOT = Path(__file__).resolve().parents[1]
COMPARISON = "Beside the release"
# A short job is repeated for so many seconds, and its median is taken.
STEADY_SECONDS = 3.0
_THREADS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
# The package comes from the checkout, and the benchmarks from here, though a release has its own.
_START = """
import sys
sys.path.insert(0, sys.argv[1])
import gpytorch_lc
sys.path[0] = sys.argv[2]
from benchmarks.checkouts import serve
serve(sys.argv[1], sys.argv[3])
"""

# The state of a job's process: its times by name, numba's compilations, and its settings.
_samples, _compilations, _settings = defaultdict(list), [], {}


class Outcome(NamedTuple):
    """What a job returned, its median seconds by name, and whether it compiled after warming up."""

    result: Any
    seconds: dict[str, float]
    compiled: bool


def _spare_from_collection():
    """A full garbage collection of the libraries' objects would double a short time, at random."""
    gc.collect()
    gc.freeze()


def warm_up(function):
    """Run what loads the libraries and the loops, and forget its times."""
    function()
    _samples.clear()
    _compilations.clear()
    _spare_from_collection()


def clocked(name, function):
    """The function's result. Its seconds are kept under the name."""
    result, seconds = timed(function)
    _samples[name].append(seconds)
    return result


def repeated(function, seconds=STEADY_SECONDS):
    """The last result of calling the function until so many seconds have passed."""
    end = time.perf_counter() + (0 if _settings.get("quick") else seconds)
    while True:
        result = function()
        if time.perf_counter() >= end:
            return result
        del result  # It would add to the next call's peak memory.


def steadily(name, function, seconds=STEADY_SECONDS):
    """The last result of `repeated` calls, each of them `clocked`."""
    return repeated(lambda: clocked(name, function), seconds)


@contextmanager
def time_limit(seconds, so_far):
    """If the block takes longer, end the job there, with `so_far()` as its result."""

    def stop():  # On a thread of its own, since a signal would wait for a compiled loop to end.
        try:
            _hand_back(so_far())
            os._exit(0)
        finally:
            os._exit(1)

    timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), stop)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


def _hand_back(result):
    seconds = {name: statistics.median_low(found) for name, found in dict(_samples).items()}
    _settings["file"].write_bytes(pickle.dumps(Outcome(result, seconds, bool(_compilations))))


def serve(checkout, file):
    """Run the job that is in the file, and put its `Outcome` in its place."""
    from numba.core import event

    imported = Path(sys.modules["gpytorch_lc"].__file__).resolve()
    if not imported.is_relative_to(checkout):
        raise RuntimeError(f"Imported {imported}, not from {checkout}; pass a checkout's root.")
    listener = event.RecordingListener()
    listener.buffer = _compilations
    event.register("numba:compile", listener)
    module, name, args, quick = pickle.loads(Path(file).read_bytes())
    _settings.update(file=Path(file), quick=quick)
    job = getattr(import_module(module), name)
    _spare_from_collection()
    _hand_back(job(*args))


def in_checkout(checkout, job, *args, quick=False, threads=None):
    """The `Outcome` of `job(*args)` in its own process, with the package of that checkout.

    A job that compiled a loop after its warm-up is run again, now that the loop is cached.
    """
    request = pickle.dumps((sys.modules[job.__module__].__spec__.name, job.__name__, args, quick))
    environment = os.environ | (dict.fromkeys(_THREADS, str(threads)) if threads else {})
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "job.pickle"
        command = [sys.executable, "-c", _START, Path(checkout).resolve(), ROOT, file]
        for _ in range(2):
            file.write_bytes(request)
            subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
            outcome = pickle.loads(file.read_bytes())
            if not outcome.compiled:
                return outcome
    print(f"The times of {job.__name__} in {checkout} include compiling.", file=sys.stderr)
    return outcome


class Timings:
    """Runs a benchmark's jobs and, with `--release`, prints their times beside the release's."""

    def __init__(self, args):
        self.checkouts = [ROOT, args.release] if args.release else [ROOT]
        self.quick, self.rounds, self.rows = args.quick, args.rounds, []
        self.release_seconds = 0.0

    def run(self, row, job, *args, rounds=1):
        """This checkout's result and seconds by name. Each time is the least of the rounds'."""
        least = [{} for _ in self.checkouts]
        for _ in range(1 if self.quick else max(rounds, self.rounds)):
            runs = [
                timed(partial(in_checkout, path, job, *args, quick=self.quick))
                for path in self.checkouts
            ]
            outcomes = [outcome for outcome, _ in runs]
            self.release_seconds += sum(seconds for _, seconds in runs[1:])
            for kept, outcome in zip(least, outcomes, strict=True):
                for name, seconds in outcome.seconds.items():
                    kept[name] = min(seconds, kept.get(name, math.inf))
        now, *releases = least
        for before in releases:
            self.rows += [(f"{row}: {name}", now[name], before[name]) for name in now]
        return outcomes[0].result, now

    def print(self):
        if self.rows:
            header = ["row", "now (s)", "the release (s)", "ratio"]
            table(COMPARISON, header, ((*row, f"{row[1] / row[2]:.2f}") for row in self.rows))
            print(f"\nThe release's jobs took {self.release_seconds / 60:.1f} minutes.")
