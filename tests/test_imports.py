"""What importing a package costs a program that wants only that package."""

import os
import subprocess
import sys

import pytest

from tests.cli.harness import Threaded
from tests.compatibility.surface import PACKAGES

EVENT_LOOPS = {"trio", "asyncio", "selectors"}
INPUT_AND_OUTPUT = {"socket", "_socket", "ssl", "sqlite3", "_sqlite3", "subprocess", "msgspec"}
COMMAND_LINE = {"typer", "click", "rich", "argparse", "prometheus_client", "rla.cli"}
HEAVY = EVENT_LOOPS | INPUT_AND_OUTPUT | COMMAND_LINE


def printed_by(code, *arguments):
    """The words that a new process prints."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("RLA_")}
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.check_output(command, text=True, timeout=60, env=environment).split()


def loaded_by(module):
    code = f"import sys; old = set(sys.modules); import {module}; print(*set(sys.modules) - old)"
    loaded = printed_by(code)
    assert module in loaded
    return set(loaded)


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [
        ("rla.core", HEAVY | {"rla.adt", "rla.transports", "rla.core.cluster"}),
        ("rla.adt.blocking", HEAVY | {"rla.transports"}),
        ("rla.transports.memory", EVENT_LOOPS | COMMAND_LINE | {"rla.adt"}),
        ("rla.transports.conformance", EVENT_LOOPS | COMMAND_LINE | {"pytest", "rla.adt"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_package_loads_nothing_that_it_does_not_need(module, unwanted):
    assert loaded_by(module) & unwanted == set()


@pytest.mark.parametrize("client", ["trio", "asyncio", "blocking"])
def test_a_network_client_loads_no_other_event_loop_and_no_command_line(client):
    loaded = loaded_by(f"rla.transports.{client}")
    assert loaded & {"trio", "asyncio"} <= {client}
    assert loaded & COMMAND_LINE == set()


REPLICAS_AND_NODES = {
    "rla.core.cluster.replica",
    "rla.core.node.machine",
    "rla.transports.storage",
    "sqlite3",
}
TEST_TOOLS = {"rla.transports.memory", "rla.transports.conformance", "rla.verify"}
UNUSED_BY_CLIENTS = REPLICAS_AND_NODES | TEST_TOOLS
OTHER_HANDLES = {"rla.adt.cas_map", "rla.adt.lock", "rla.adt.map"}


@pytest.mark.parametrize("client", ["trio", "asyncio", "blocking"])
def test_a_network_client_loads_no_replica_node_or_storage(client):
    assert loaded_by(f"rla.transports.{client}") & UNUSED_BY_CLIENTS == set()


def test_a_handle_loads_no_others():
    loaded = set(printed_by("import sys; from rla.adt import Register; print(*sys.modules)"))
    assert "rla.adt.registers" in loaded and loaded & OTHER_HANDLES == set()


@pytest.mark.parametrize("package", PACKAGES)
def test_a_package_lists_its_names_before_any_is_used_and_makes_up_none(package):
    code = f"import {package} as p; print(set(p.__all__) - set(dir(p)), hasattr(p, 'Absent'))"
    assert printed_by(code) == ["set()", "False"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Threaded(tmp_path_factory.mktemp("cluster")) as replicas:
        yield ",".join(replicas.cluster(3))


COMMAND = """
import sys
from rla.cli import main
assert main(sys.argv[1:]) == 0
print(*sys.modules)
"""


@pytest.mark.parametrize(
    ("write", "read", "unwanted"),
    [
        ("put greeting hello", "get greeting", OTHER_HANDLES | {"rla.cli.described"}),
        ("kv set owners job hello", "kv get owners job", set()),
    ],
    ids=["get", "kv get"],
)
def test_an_everyday_command_loads_no_event_loop_and_no_converters(cluster, write, read, unwanted):
    unwanted = unwanted | UNUSED_BY_CLIENTS | {"trio", "asyncio", "pydantic", "rich"}
    assert set(printed_by(COMMAND, *write.split(), "--cluster", cluster)) & unwanted == set()
    value, *loaded = printed_by(COMMAND, *read.split(), "--cluster", cluster)
    assert value == "hello" and set(loaded) & unwanted == set()


def test_a_replica_loads_no_converters(tmp_path):
    serve = ["serve", "--listen=127.0.0.1:0", f"--data={tmp_path / 'new'}", "--exit-with-stdin"]
    command = [sys.executable, "-c", COMMAND, *serve]
    loaded = subprocess.check_output(command, stdin=subprocess.DEVNULL, text=True, timeout=60)
    assert "trio" in loaded.split() and "pydantic" not in loaded.split()


BLOCKING_CALLS = """
import sys
from rla.adt.blocking import CASMap, Lock, Register
from rla.transports.blocking import connect
old = set(sys.modules)
with connect(sys.argv[1], tls=False) as client, Lock(client, "lock"):
    Register(client, "register", str).write("a")
    CASMap(client, "map", str, str).set("key", "a")
    client.plain.members()
print(*set(sys.modules) - old)
"""

ASYNCIO_CALLS = """
import asyncio, sys
from rla.adt import CASMap, Lock, Register
from rla.transports.asyncio import connect
old = set(sys.modules)
async def main():
    async with connect(sys.argv[1], tls=False) as client, Lock(client, "lock"):
        await Register(client, "register", str).write("a")
        await CASMap(client, "map", str, str).set("key", "a")
        await client.members()
asyncio.run(main())
print(*set(sys.modules) - old)
"""


@pytest.mark.parametrize("program", [BLOCKING_CALLS, ASYNCIO_CALLS], ids=["blocking", "asyncio"])
def test_no_call_waits_for_an_import(cluster, program):
    assert printed_by(program, cluster) == []
