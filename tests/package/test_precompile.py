"""`python -m gpytorch_lc.precompile` leaves nothing for a first run to compile."""

import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def loops_called_from_python():
    """The cached loops that are named outside other loops: their modules' stems and their names."""
    paths = sorted(ROOT.glob("gpytorch_lc/**/*.py"))
    loop = re.compile(r"^@(?:_?compile|lean|inner|inlined).*?(?=\n\n\n|\Z)", re.DOTALL | re.M)
    python = {path: loop.sub("", path.read_text("utf-8")) for path in paths}
    for path in (path for path in paths if path.stem.endswith("_loops")):
        module = import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
        users = "".join(text for at, text in python.items() if at == path or path.stem in text)
        called = re.findall(r"(\w+)\(", users) + re.findall(r"partial\(\s*[\w.]*?(\w+),", users)
        for name, value in vars(module).items():
            cached = getattr(value, "as_callee", value) is not value
            if cached and value.__module__ == module.__name__ and name in called:
                yield path.stem, name


# Lists the files that a program asks the cache for, so that loops already compiled can serve.
RECORDING = """
import sys
from pathlib import Path
from gpytorch_lc.numerics.runtime.loop_cache import LoopCache

load, asked = LoopCache.load_overload, {}

def recorded(cache, signature, context):
    found = load(cache, signature, context)
    asked[cache._file_name(signature, context)] = cache._folders
    return found

LoopCache.load_overload = recorded
exec(sys.argv[1], {})
assert all(any((folder / name).exists() for folder in asked[name]) for name in asked)
Path(sys.argv[2]).write_text(" ".join(asked))
"""


@pytest.mark.slow
def test_every_loop_is_cached_and_the_readme_needs_no_more(tmp_path):
    def files_of(program):
        command = [sys.executable, "-c", RECORDING, program, tmp_path / "files"]
        subprocess.run(command, cwd=ROOT, check=True)
        return set((tmp_path / "files").read_text().split())

    files = files_of("import runpy; runpy.run_module('gpytorch_lc.precompile', None, '__main__')")
    wanted = set(loops_called_from_python())
    assert len(wanted) > 30
    assert not wanted - {tuple(name.split(".")[0:3:2]) for name in files}
    example = (ROOT / "README.md").read_text("utf-8").split("```python")[1].split("```")[0]
    assert set() < files_of(example) <= files
