"""Runs each program in docs/examples, as a user would."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

from rla.transports.conformance import CHECKS
from tests.transports.threaded_cluster import threaded_cluster

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"

SELF_CONTAINED = {
    "bare_core": [
        "each learnt its own word: True",
        "one result includes the other: True",
        "members: r4 r5 r6",
        "words: apple berry cherry",
    ],
    "epoch": [
        "east holds (1, 'east') True",
        "west holds (2, 'west') True",
        "east holds (1, 'east') False",
        "the epoch is (2, 'west')",
    ],
    "progress": [
        "saw work under way: True",
        "saw a stage ahead of its supplier: False",
        "finished: {'fetch': 10, 'parse': 10, 'index': 10}",
    ],
    "composed_adt": ["behind: web2 web3 - aborted: False", "behind: web3 - aborted: True"],
    "custom_lattice": ["bob=95 eve=91 dee=88", "stock replicas refuse it"],
    "zones": [
        "in memory: seen 3 to 42, on east-2 east-3 east-4 north-1 west-1",
        "over TCP: seen 3 to 42, on east-2 east-3 east-4 north-1 west-1",
    ],
    "datagram_nodes": [
        "hub and spoke-1 learnt: apple",
        "spoke-3 and spoke-2 and spoke-1 learnt: apple berry",
        "a stopped node refuses calls",
    ],
    "check_asyncio_transport": [f"passed: {check}" for check in CHECKS],
}
CLIENTS = {
    "with_threads": ["served: 100", "nobody asked us to stop"],
    "with_asyncio": ["seen: 100", "nobody asked us to stop"],
}


def output_of(*arguments):
    command = [sys.executable, "-B", "-W", "error", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, timeout=180, cwd=EXAMPLES)
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout.splitlines()


@pytest.mark.parametrize("name", SELF_CONTAINED)
def test_example(name):
    assert output_of(f"{name}.py") == SELF_CONTAINED[name]


@pytest.mark.parametrize("name", CLIENTS)
def test_example_against_a_cluster(name, tmp_path):
    with threaded_cluster(tmp_path) as addresses:
        assert output_of(f"{name}.py", addresses[0]) == CLIENTS[name]


MIXED = """
import asyncio, pathlib, sys
from check_asyncio_transport import StreamHarness
from rla.transports.asyncio import connect
from rla.transports.conformance import check_transport

harness = StreamHarness(pathlib.Path(sys.argv[1]))
harness.connect = connect
asyncio.run(check_transport(harness))
print("conforms")
"""


def test_the_stock_asyncio_client_conforms_with_the_examples_replicas(tmp_path):
    assert output_of("-c", MIXED, tmp_path) == ["conforms"]


def test_no_example_is_left_out():
    names = {path.stem for path in EXAMPLES.glob("*.py")}
    assert names == {*SELF_CONTAINED, *CLIENTS, "asyncio_transport", "web_service"}


def private_names(source):
    nodes, modules = list(ast.walk(ast.parse(source))), {}
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name.startswith("rla"))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("rla"):
            module = importlib.import_module(node.module)
            for alias in node.names:
                if hasattr(imported := getattr(module, alias.name), "__all__"):
                    modules[alias.asname or alias.name] = imported
                elif alias.name not in getattr(module, "__all__", ()):
                    yield alias.name
    for node in nodes:
        if isinstance(node, ast.Attribute):
            module = modules.get(ast.unparse(node.value))
            hidden = node.attr.startswith("_") and not node.attr.endswith("__")
            if hidden or (module and node.attr not in module.__all__):
                yield node.attr


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_an_example_uses_only_public_names(path):
    assert list(private_names(path.read_text())) == []


def test_private_names_are_noticed():
    source = "from rla.core.view import View; from rla.core import cluster; cluster.calls; x._view"
    assert list(private_names(source)) == ["View", "calls", "_view"]


def test_the_third_transport_stays_short():
    lines = (EXAMPLES / "asyncio_transport.py").read_text().splitlines()
    assert sum(map(bool, lines)) <= 120
