"""What importing a package costs a program that wants only that package."""

import subprocess
import sys

import pytest

EVENT_LOOPS = {"trio", "asyncio", "selectors"}
INPUT_AND_OUTPUT = {"socket", "_socket", "ssl", "sqlite3", "_sqlite3", "subprocess", "msgspec"}
COMMAND_LINE = {"typer", "click", "rich", "argparse", "prometheus_client", "rla.cli"}
HEAVY = EVENT_LOOPS | INPUT_AND_OUTPUT | COMMAND_LINE


def loaded_by(module):
    code = f"import sys; old = set(sys.modules); import {module}; print(*set(sys.modules) - old)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60).split()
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
