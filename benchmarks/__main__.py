"""Run every benchmark in turn, each in its own process, and keep what it prints in output/tables/.

Other options are passed on.
"""

import argparse
import hashlib
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
NOT_BENCHMARKS = ("common", "datasets", "predicting", "references")


def stamp(script, options):
    """A line that changes with the package, the benchmark and its options."""
    sources = sorted(ROOT.glob("gpytorch_lc/**/*.py"))
    sources += [ROOT / "benchmarks" / f"{name}.py" for name in (script, *NOT_BENCHMARKS)]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return f"## benchmarks.{script} {' '.join(options)} (code {digest[:10]})\n"


def run(script, options, kept):
    start, lines = time.perf_counter(), [stamp(script, options)]
    print("\n" + lines[0], end="", flush=True)
    command = [sys.executable, "-u", "-m", f"benchmarks.{script}", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8") as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    lines.append(f"\nThis took {(time.perf_counter() - start) / 60:.1f} minutes.\n")
    print(lines[-1], end="", flush=True)
    if process.returncode == 0:
        kept.write_text("".join(lines), encoding="utf-8")
    return process.returncode == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--resume", action="store_true", help="skip what this code has finished")
    names = sorted({path.stem for path in ROOT.glob("benchmarks/[a-z]*.py")} - {*NOT_BENCHMARKS})
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="in this order")
    own, options = parser.parse_known_args()
    folder, failed = Path("output/tables"), []
    folder.mkdir(parents=True, exist_ok=True)
    for script in own.only:
        kept = folder / f"{script}.md"
        earlier = kept.read_text(encoding="utf-8") if own.resume and kept.exists() else ""
        if earlier.startswith(stamp(script, options)):
            print("\n" + earlier, end="", flush=True)
        elif not run(script, options, kept):
            failed.append(script)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
