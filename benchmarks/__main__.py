"""Run the headline benchmarks in turn, or all, and keep what each prints under output/tables/.

Other options are passed on. With `--release`, the run ends with our times beside that checkout's.
"""

import argparse
import hashlib
import subprocess
import sys
import time
from pathlib import Path

from .checkouts import COMPARISON, ROOT

NOT_BENCHMARKS = ("checkouts", "common", "datasets", "layout_problems", "predicting", "references")
# The benchmarks of `make bench`, each with the options that select its rows.
HEADLINES = {
    "real_data": "--sets argo canopy satellite pol --extras",
    "latent": "--parts hemlock",
    "series": "--parts million",
    "smooth": "--parts peer growth --powers 6",
    "botorch_iteration": "--sizes 2000 --problems Levy-20",
    "rough": "--parts among hole --rows half three-halves three-halves-1e6 hole",
    "beside_dense": "--sizes 1000 2000 4000",
    "first_run": "",
}
# A time is behind the release's if their ratio is over this.
BEHIND = 1.1


def stamp(script, options):
    """A line that changes with the package, the benchmark and its options."""
    sources = sorted(ROOT.glob("gpytorch_lc/**/*.py"))
    sources += [ROOT / "benchmarks" / f"{name}.py" for name in (script, *NOT_BENCHMARKS)]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return f"## benchmarks.{script} {' '.join(options)} (code {digest[:10]})\n"


def run(script, options):
    """What the benchmark printed, or None if it failed."""
    start, lines = time.perf_counter(), [stamp(script, options)]
    print("\n" + lines[0], end="", flush=True)
    command = [sys.executable, "-u", "-m", f"benchmarks.{script}", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8") as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    lines.append(f"\nThis took {(time.perf_counter() - start) / 60:.1f} minutes.\n")
    print(lines[-1], end="", flush=True)
    return "".join(lines) if process.returncode == 0 else None


def comparison(printed):
    """The benchmarks' tables of our times beside the release's, joined into one."""
    header, rows = [], []
    for script, text in printed.items():
        lines = text.partition(f"### {COMPARISON}\n\n")[2].partition("\n\n")[0].splitlines()
        header = header or lines[:2]
        rows += [f"| {script}, {line[2:]}" for line in lines[2:]]
    if not rows:
        return ""
    behind = [row for row in rows if float(row.split("|")[-2]) > BEHIND]
    verdict = f"{len(behind)} of {len(rows)} times are over {BEHIND} times the release's."
    return "\n".join([f"## {COMPARISON}", "", *header, *rows, "", verdict, *behind, ""])


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--all", action="store_true", help="every row of every benchmark")
    parser.add_argument("--resume", action="store_true", help="skip what this code has finished")
    names = sorted({path.stem for path in ROOT.glob("benchmarks/[a-z]*.py")} - {*NOT_BENCHMARKS})
    parser.add_argument("--only", nargs="+", choices=names, help="in this order")
    own, passed = parser.parse_known_args()
    folder, printed, failed = Path("output/tables/all" if own.all else "output/tables"), {}, []
    folder.mkdir(parents=True, exist_ok=True)
    for script in own.only or (names if own.all else HEADLINES):
        options = passed if own.all else [*HEADLINES.get(script, "").split(), *passed]
        kept = folder / f"{script}.md"
        text = kept.read_text(encoding="utf-8") if own.resume and kept.exists() else ""
        if text.startswith(stamp(script, options)):
            print("\n" + text, end="", flush=True)
        elif text := run(script, options):
            kept.write_text(text, encoding="utf-8")
        else:
            failed.append(script)
        printed[script] = text or ""
    if compared := comparison(printed):
        print("\n" + compared, end="")
        (folder / "release.md").write_text(compared, encoding="utf-8")
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
