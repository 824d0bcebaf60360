"""Each recipe runs as written, the two for workers under a real gunicorn and a real Celery."""

import asyncio
import http.client
import socket
import subprocess
import sys
import types
from contextlib import closing

import pytest

from rla.adt import Lock
from rla.adt.blocking import Register
from rla.transports.blocking import connect
from rla.transports.memory import Cluster
from tests import manual
from tests.transports.threaded_cluster import cluster_for_the_module  # noqa: F401

RECIPES = manual.sections(manual.page("docs/recipes.md"))
PROGRAMS = [
    "Cached flags",
    "Service discovery",
    "Claiming jobs",
    "A singleton job",
    "Fencing a resource",
]

# A broker that needs no server. Celery finds this module by CELERY_CONFIG_MODULE.
CELERY_SETTINGS = """
broker_url = "filesystem://"
broker_transport_options = {
    "data_folder_in": "queue", "data_folder_out": "queue", "polling_interval": 0.05,
}
worker_prefetch_multiplier = 10
worker_enable_remote_control = False
"""


def saved(title, folder):
    """Write a recipe to the file that it names, and give the command that it is run with."""
    (source,), (command,) = (manual.blocks(RECIPES[title], each) for each in ("python", "sh"))
    (folder / source.partition("\n")[0].removeprefix("# ")).write_text(source)
    return command.split()


def test_no_recipe_is_left_out():
    assert list(RECIPES) == [*PROGRAMS, "gunicorn workers", "Celery workers", "Unit tests"]


@pytest.mark.parametrize("title", PROGRAMS)
def test_a_program_prints_what_it_says(title, addresses):
    programs = manual.blocks(RECIPES[title], "python")
    assert programs
    for program in programs:
        manual.run_program(program, {"RLA_CLUSTER": addresses[0]})


def test_the_singleton_job_stops_when_its_lease_is_lost_and_runs_again():
    recipe, cluster, events = types.ModuleType("recipe"), Cluster(), []
    (program,) = manual.blocks(RECIPES["A singleton job"], "python")
    exec(program.replace("asyncio.run(main())", ""), vars(recipe))
    client = cluster.client()

    async def job():
        events.append("began")
        if len(events) == 1:
            cluster.partition(client)
            try:
                await asyncio.Event().wait()
            finally:
                events.append("stopped")
                cluster.heal()

    asyncio.run(asyncio.wait_for(recipe.run_alone(Lock(client, "job", ttl=1), job), 30))
    assert events == ["began", "stopped", "began"]


def test_gunicorn(addresses, tmp_path):
    command = saved("gunicorn workers", tmp_path)
    variables = {"RLA_CLUSTER": addresses[0], "HOME": tmp_path, "XDG_RUNTIME_DIR": tmp_path}
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command += ["--bind", f"fd://{listener.fileno()}"]
        with manual.process_group(command, tmp_path, variables, pass_fds=[listener.fileno()]):
            for visit in range(1, 7):
                with closing(http.client.HTTPConnection(*listener.getsockname(), 30)) as web:
                    web.request("GET", "/")
                    assert web.getresponse().read() == b"%d visits" % visit


def test_celery(addresses, tmp_path):
    command = saved("Celery workers", tmp_path)
    (tmp_path / "settings.py").write_text(CELERY_SETTINGS)
    (tmp_path / "queue").mkdir()
    variables = {"RLA_CLUSTER": addresses[0], "CELERY_CONFIG_MODULE": "settings"}
    send = [sys.executable, "-c", "import tasks; [tasks.deposit.delay('ann', 5) for _ in range(8)]"]
    with manual.process_group(send, tmp_path, variables) as sender:
        assert sender.wait(60) == 0, (tmp_path / "stderr").read_text()
    with (
        manual.process_group(command, tmp_path, variables, stdout=subprocess.DEVNULL),
        connect(addresses) as client,
    ):
        balance = Register(client, "balances/ann", int)
        assert balance.wait_until(lambda total: total == 40, timeout=60) == 40


def test_the_unit_tests_pass():
    tests = types.ModuleType("test_sessions")
    exec(*manual.blocks(RECIPES["Unit tests"], "python"), vars(tests))
    found = [test for name, test in vars(tests).items() if name.startswith("test_")]
    assert len(found) == 2
    for test in found:
        test()
