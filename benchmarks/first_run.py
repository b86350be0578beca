"""The README's example as a whole process, with an empty cache of compiled loops and a full one."""

import os
import re
import subprocess
import sys
import tempfile

from .checkouts import ROOT
from .common import options, table, timed

TARGET = 4


def seconds(script, cache, repeats):
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    settings = {"cwd": ROOT, "env": environment, "check": True, "stdout": subprocess.DEVNULL}
    return timed(lambda: subprocess.run([sys.executable, "-c", script], **settings), repeats)[1]


def main():
    args = options(__doc__)
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    example = re.search(r"^```python\n(.*?)^```", readme, re.DOTALL | re.MULTILINE)[1]
    if args.quick:
        example = re.sub(r"\d+_000", "200", example)
    # With the same data, the later runs need no loop that the first did not compile.
    script = f"import torch; torch.manual_seed(0)\n{example}"
    with tempfile.TemporaryDirectory() as cache:
        seconds("import gpytorch_lc, numba", cache, 1)  # Python's own bytecode is not at issue.
        first, later = seconds(script, cache, 1), seconds(script, cache, 1 if args.quick else 3)
    header = ["first run (s)", "a later run (s)", "ratio", "target"]
    row = first, later, first / later, f"at most {TARGET}"
    table("The README's example, as a whole process", header, [row])


if __name__ == "__main__":
    main()
