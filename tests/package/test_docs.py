"""Every Python block of the README and the manual runs, in order, in one namespace a page."""

import re
import sys
import types
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if "```python" in page.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.relative_to(ROOT).as_posix())
@pytest.mark.slow
def test_page(page, scratch, monkeypatch):
    text, module = page.read_text(encoding="utf-8"), types.ModuleType("page")
    if "from ax." in text:
        pytest.importorskip("ax")
    monkeypatch.setitem(sys.modules, "page", module)  # So that what a page defines can be pickled.
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == text.count("```python"), "a block is indented or not closed"
    for block in blocks:
        padding = "\n" * text.count("\n", 0, block.start(1))  # Tracebacks give the page's lines.
        exec(compile(padding + block[1], str(page), "exec"), module.__dict__)
    if "from ax." in text:
        acquisition = module.generator.fitted_adapter.generator._acquisition
        assert acquisition.acqf.model.report.enforced, "the recipe did not wrap the model"
