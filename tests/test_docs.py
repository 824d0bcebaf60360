"""Runs the Python in the README and the manual, and follows their links."""

import ast
import inspect
import re
import sys
import types

import pytest

from tests import manual
from tests.transports.loopback import Ports
from tests.transports.threaded_cluster import threaded_cluster

ROOT = manual.ROOT
README, MANUAL = ROOT / "README.md", sorted(ROOT.glob("docs/*.md"))


def blocks(page):
    return manual.blocks(manual.page(page), "python")


@pytest.mark.parametrize(
    "page", [p for p in MANUAL if blocks(p) and p.name != "recipes.md"], ids=lambda p: p.name
)
async def test_the_manuals_python_runs(page, monkeypatch):
    """A page's blocks run in order, as one program under trio."""
    module = types.ModuleType(f"manual_{page.stem}")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for block in blocks(page):
        code = compile(block, str(page), "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
        if inspect.iscoroutine(result := eval(code, vars(module))):
            await result


def on_free_ports(script, ports):
    usual = dict.fromkeys(re.findall(r"127\.0\.0\.1:\d+", script))
    free = {address: ports.take() for address in usual}
    return re.sub("|".join(map(re.escape, free)), lambda found: free[found[0]], script)


def test_the_readme_works_from_top_to_bottom(tmp_path):
    """With a cluster in threads in place of `rla dev`, whose ports are fixed."""
    start, replace = manual.blocks(manual.page(README), "sh")
    usual = re.search("RLA_CLUSTER=(.*)", start)[1].split(",")
    assert usual == [f"127.0.0.1:{port}" for port in (7401, 7402, 7403)]
    with threaded_cluster(tmp_path) as addresses, Ports() as ports:
        variables = {"RLA_CLUSTER": ",".join(addresses)}
        for program in blocks(README):
            manual.run_program(program, variables)
        script = replace.replace("127.0.0.1:7404", new := ports.take())
        script = script.replace(usual[0], addresses[0]) + "kill $!; wait"
        members = manual.run_shell(script, tmp_path, variables)
    assert new in members and addresses[0] not in members


def test_the_deployment_page_forms_a_cluster_with_tls(tmp_path):
    (script,) = manual.blocks(manual.page("docs/deployment.md"), "sh")
    with Ports() as ports:
        assert "hello" in manual.run_shell(on_free_ports(script, ports), tmp_path, {})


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
