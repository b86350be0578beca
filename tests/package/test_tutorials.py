"""Every tutorial runs at its small size and draws its pictures."""

import re
import runpy
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread

SCRIPTS = sorted((Path(__file__).parents[2] / "tutorials").glob("*.py"))


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_tutorial(script, scratch, monkeypatch):
    monkeypatch.setenv("SMOKE_TEST", "1")
    monkeypatch.setattr(sys, "argv", [str(script)])
    source = script.read_text(encoding="utf-8")
    assert source.startswith("# %%"), "cell marks let a script open as a notebook"
    runpy.run_path(str(script), run_name="__main__")
    pictures = re.findall(r'savefig\(output / "(.+?)"', source)
    assert pictures
    for name in pictures:
        assert imread(scratch / "output" / name)[..., :3].std() > 0.02, f"{name} is blank"
