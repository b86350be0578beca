"""What the benchmarks share: options, clocks, memory and tables."""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def _checkout(path):
    if not (Path(path) / "gpytorch_lc").is_dir():
        raise argparse.ArgumentTypeError(f"{path} has no gpytorch_lc/; pass a checkout's root.")
    return Path(path).resolve()


def options(description, **more):
    """The options of every benchmark, and `more`: argparse's settings for each further name."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="data folder")
    parser.add_argument(
        "--output", type=Path, default=Path("output"), help="for pictures and references"
    )
    parser.add_argument("--release", type=_checkout, help="a checkout of the last release")
    parser.add_argument("--rounds", type=int, default=1, help="times to run each of our jobs")
    for name, settings in more.items():
        parser.add_argument(f"--{name}", **settings)
    parsed = parser.parse_args()
    parsed.output.mkdir(parents=True, exist_ok=True)
    return parsed


def any_of(choices):
    """The settings of an option that selects some of the choices, and by default all."""
    return {"nargs": "*", "choices": list(choices), "default": list(choices)}


def timed(function, repeats=1):
    """The last result, and the median wall-clock seconds."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return result, sorted(seconds)[len(seconds) // 2]


def peak_gb():
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # Unlike getrusage, this does not inherit the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    scale = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * scale / 1e9


def in_fresh_process(function, *args):
    """Run a module-level function in its own process, so that `peak_gb` sees it alone."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def table(title, header, rows):
    """Print a Markdown table, row by row as the rows are made."""
    print(f"\n### {title}\n\n| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
