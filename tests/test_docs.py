"""Runs the Python in the README and the manual, and follows their links."""

import ast
import inspect
import re
import subprocess
import sys
import types
from pathlib import Path

import pytest

from tests.transports.threaded_cluster import threaded_cluster

ROOT = Path(__file__).parents[1]
README, MANUAL = ROOT / "README.md", sorted(ROOT.glob("docs/*.md"))


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in MANUAL if blocks(page)], ids=lambda p: p.name)
async def test_the_manuals_python_runs(page, monkeypatch):
    """A page's blocks run in order, as one program under trio."""
    module = types.ModuleType(f"manual_{page.stem}")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for block in blocks(page):
        code = compile(block, str(page), "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
        if inspect.iscoroutine(result := eval(code, vars(module))):
            await result


def test_the_readmes_program_prints_what_it_says(tmp_path):
    (program,) = blocks(README)
    with threaded_cluster(tmp_path) as addresses:
        assert "127.0.0.1:7401" in program
        command = [sys.executable, "-c", program.replace("127.0.0.1:7401", addresses[0])]
        output = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60)
    assert output.stdout.split() == re.findall(r"print\(.*# (.*)", program) != []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [README, *MANUAL], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*\]\((.*?)\)", README.read_text(encoding="utf-8"), re.M)
    assert sorted(ROOT / path for path in listed) == MANUAL
