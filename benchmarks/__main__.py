"""Run every benchmark in turn, each in its own process. Options are passed on."""

import subprocess
import sys
from pathlib import Path

scripts = sorted(
    path.stem
    for path in Path(__file__).parent.glob("[a-z]*.py")
    if path.stem not in ("common", "datasets", "predicting", "references")
)
failed = []
for script in scripts:
    print(f"\n## benchmarks.{script}", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.{script}", *sys.argv[1:]]).returncode:
        failed.append(script)
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
