"""The layer check of `make lint` passes on the package, and sees an import that points up."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
CHECK = "import sys; from importlinter.cli import lint_imports; sys.exit(lint_imports())"


@pytest.mark.parametrize(
    ("module", "planted"),
    [
        ("errors.py", None),
        ("numerics/dense/cholesky.py", "import gpytorch_lc.models.prior"),
        ("conditioning/entry.py", "def hidden():\n    import gpytorch_lc.fitting.fit"),
        ("conditioning/storage/files.py", "import gpytorch_lc.conditioning.result.report"),
        ("numerics/priors/radial.py", "import gpytorch_lc.numerics.priors.covariance"),
    ],
)
@pytest.mark.slow
def test_layers(module, planted, tmp_path):
    package = tmp_path / "gpytorch_lc"
    shutil.copytree(ROOT / "gpytorch_lc", package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    with (package / module).open("a", encoding="utf-8") as file:
        print(planted or "", file=file)
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "PYTHONIOENCODING": "utf-8"}
    result = subprocess.run(
        [sys.executable, "-c", CHECK], cwd=tmp_path, env=environment, capture_output=True
    )
    broken = planted is not None
    assert (result.returncode, b"BROKEN" in result.stdout) == (broken, broken), result.stdout


def test_the_architecture_page_names_files_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    named = [word for word in page.split("`")[1::2] if word.endswith((".py", "/", ".json"))]
    assert len(named) > 20
    assert not [n for n in named if not any((ROOT / d / n).exists() for d in ("", "gpytorch_lc"))]


def test_nothing_asks_for_a_predictors_class_or_route():
    asking = re.compile(r"isinstance\([^)]*(Predictor|SelfChecking)|\.route (==|!=|in|not in) ")
    sources = (Path(__file__).parents[2] / "gpytorch_lc").rglob("*.py")
    assert [path.name for path in sources if asking.search(path.read_text("utf-8"))] == []
