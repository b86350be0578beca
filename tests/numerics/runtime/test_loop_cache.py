"""The disk cache never gives an old loop, and never stops a run."""

import ast
import errno
import importlib
import importlib.util
import io
import os
import subprocess
import sys
import time
from pathlib import Path

import numba
import pytest

import gpytorch_lc
from gpytorch_lc.errors import PerformanceWarning
from gpytorch_lc.numerics.runtime import loop_cache

HEADER = "from gpytorch_lc.numerics.runtime.compiling import compiled, inner\n"
FILES = {
    "__init__": "",
    "constants": "SCALE = 2\n",
    "callee": HEADER + "from .constants import SCALE\n@inner\ndef g(x):\n    return SCALE * x\n",
    "caller": HEADER + "from .callee import g\n@compiled()\ndef f(x):\n    return g(x) + 1\n",
    "unrelated": "",
}


class Package:
    """A package of one cached loop, `f`, which gives 21 for 10."""

    def __init__(self, root):
        self.root, self.cache = root, root / "cache"
        (root / "toy").mkdir()
        for name, text in FILES.items():
            (root / "toy" / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        path = self.root / "toy" / f"{name}.py"
        path.write_text(path.read_text().replace(old, new))

    def files(self):
        return sorted(self.root.rglob("*.nb[ci]"))

    def forget(self):
        for name in [name for name in sys.modules if name.split(".")[0] == "toy"]:
            del sys.modules[name]
        for name in ("_digest", "_imported", "_warn", "_announce"):
            getattr(loop_cache, name).cache_clear()

    def start(self):
        """Leave nothing in memory, as in a new process."""
        self.forget()
        loop_cache.IMPORTED_AT = time.time()

    def call(self, x=10):
        """f(x), and whether f came from the cache."""
        f = importlib.import_module("toy.caller").f
        return f(x), bool(f.stats.cache_hits)

    def run(self, x=10):
        self.start()
        return self.call(x)

    def run_process(self, **environment):
        script = "from toy.caller import f; print((f(10), bool(f.stats.cache_hits)))"
        path = os.pathsep.join([str(self.root), str(Path(gpytorch_lc.__file__).parents[1])])
        environment |= {"NUMBA_CACHE_DIR": str(self.cache), "PYTHONPATH": path}
        command = [sys.executable, "-B", "-c", script]
        result = subprocess.run(command, env=os.environ | environment, capture_output=True)
        assert result.returncode == 0, result.stderr
        return ast.literal_eval(result.stdout.decode().splitlines()[-1])


@pytest.fixture
def toy(tmp_path, monkeypatch):
    package = Package(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(package.cache))
    monkeypatch.setattr(loop_cache, "IMPORTED_AT", loop_cache.IMPORTED_AT)
    yield package
    package.forget()


@pytest.mark.slow
def test_a_later_process_sees_a_changed_callee(toy):
    assert toy.run_process() == (21, False)
    assert toy.run_process() == (21, True)
    toy.edit("callee", "SCALE * x", "SCALE + x")
    assert toy.run_process() == (13, False)


@pytest.mark.slow
def test_each_cpu_has_its_own_file(toy):
    assert toy.run() == (21, False)
    assert toy.run_process(NUMBA_CPU_NAME="generic") == (21, False)
    assert toy.run() == (21, True) and len(toy.files()) == 2


def test_only_what_a_loop_imports_compiles_it_again(toy):
    assert toy.run() == (21, False)
    toy.edit("unrelated", "", "SCALE = 5")
    assert toy.run() == (21, True)
    assert toy.run(0.25) == (1.5, False)
    toy.edit("constants", "2", "3")
    assert toy.run() == (31, False)
    assert toy.run() == (31, True)


def test_old_files_are_removed(toy):
    toy.run()
    [old] = toy.files()
    for name in ("caller.f-3.py311.nbi", "caller.f-3.py311.1.nbc", "gone.0.f.0.nbc"):
        old.with_name(name).touch()
    (kept := old.with_name("unrelated.0.f.0.nbc")).touch()
    toy.edit("constants", "2", "3")
    toy.run()
    [new] = set(toy.files()) - {kept}
    assert new != old and kept.exists()


def test_an_upgrade_under_a_running_process_does_not_spoil_the_cache(toy):
    toy.start()
    importlib.import_module("toy.constants")
    time.sleep(0.05)  # File times are coarser than the clock.
    toy.edit("constants", "2", "3")
    with pytest.warns(PerformanceWarning, match="changed while it ran"):
        assert toy.call() == (21, False)
    assert toy.run() == (31, False)


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:999] + b"\xff" * 9 + b[1008:]],
)
def test_a_damaged_file_is_replaced(toy, damage):
    toy.run()
    [path] = toy.files()
    path.write_bytes(damage(path.read_bytes()))
    assert toy.run() == (21, False)
    assert toy.run() == (21, True)


def fill_the_disk(monkeypatch):
    def write_bytes(path, content):
        path.write_text("The start of a file")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_bytes)


def test_a_full_disk_warns_once_and_leaves_nothing(toy, monkeypatch):
    toy.run()
    toy.edit("constants", "2", "3")
    with monkeypatch.context() as patch, pytest.warns(PerformanceWarning) as caught:
        fill_the_disk(patch)
        assert toy.run() == (31, False) and toy.call(0.5) == (2.5, False)
    assert len(caught) == 1 and "No space left" in str(caught[0].message)
    assert not toy.files() and toy.run() == (31, False)


def test_without_a_cache_folder_loops_run_uncached_with_one_warning(toy):
    toy.cache.touch()  # A file is in the way. Permissions would not stop root.
    with pytest.warns(PerformanceWarning, match="NUMBA_CACHE_DIR") as caught:
        assert toy.run() == (21, False) and toy.call(0.5) == (2.0, False)
    assert len(caught) == 1 and not toy.files()


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the user's folder")
def test_the_users_folder_serves_if_the_packages_cannot(toy, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(toy.cache))
    (toy.root / "toy" / "__pycache__").touch()
    assert toy.run() == (21, False) and toy.run() == (21, True)
    assert [toy.cache in path.parents for path in toy.files()] == [True]


@pytest.mark.parametrize("terminal", [True, False])
def test_compiling_is_announced_once_and_only_on_a_terminal(toy, terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    toy.run(), toy.call(0.5), toy.run()
    assert stream.getvalue().count("compiling") == terminal


def imported_by(name):
    """The package's modules that one of them imports, by Python's own parser."""
    spec = importlib.util.find_spec(name)
    for node in ast.walk(ast.parse(Path(spec.origin).read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), spec.parent)
            yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


def test_each_digest_covers_all_imports_and_nothing_above_numerics():
    root = Path(gpytorch_lc.__file__).parent
    parts = {
        path: path.relative_to(root.parent).with_suffix("").parts for path in root.rglob("*.py")
    }
    paths = {".".join(name).removesuffix(".__init__"): path for path, name in parts.items()}
    loops = [name for name in paths if name.endswith("_loops")]
    assert len(loops) > 10
    imports = {name: set(imported_by(name)) & set(paths) for name in paths if "numerics" in name}
    for name in loops:
        covered = set(loop_cache.sources(paths[name], name.count(".")))
        assert paths[name] in covered and not any("conditioning" in p.parts for p in covered)
        for module in imports:
            assert paths[module] not in covered or {paths[i] for i in imports[module]} <= covered
