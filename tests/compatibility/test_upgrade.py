"""A rolling upgrade from the earlier release, with real processes of both releases."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch

import pytest
import trio

import rla.core
from rla.adt import Counter, GrowSet, Map, MaxRegister, Register, Replicated
from rla.cli.processes import Replicas
from rla.core import MembershipError, Unavailable
from rla.core.cluster.admin.moves import move
from rla.core.cluster.protocol.calls import Poll
from rla.core.cluster.protocol.messages import Format1, Hello, Page, Scan
from tests.cli.harness import eventually, in_python
from tests.compatibility import old_client
from tests.transports.loopback import PATIENCE, dial

RELEASE = "313ab1f"
NEW = Path(rla.core.__file__).parents[2]
TOO_OLD = "it runs an earlier release: upgrade replicas before clients"


@pytest.fixture
def old(tmp_path):
    """The folder from which Python imports the earlier release."""
    if not shutil.which("git"):
        pytest.skip("needs git, to get the earlier release")
    if not find_spec("immutables"):
        pytest.skip("the earlier release needs immutables")
    command = ["git", "archive", RELEASE, "core", "adt", "transports", "cli"]
    archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout lacks commit {RELEASE}")
    package = tmp_path / "release" / "rla"
    package.mkdir(parents=True)
    subprocess.run(["tar", "x"], cwd=package, input=archive.stdout, check=True)
    # Without this it is a namespace package, and Python prefers the installed one in silence.
    (package / "__init__.py").touch()
    return package.parent


def start(code, *replicas):
    """Start replicas on the release in `code`, and check that they do run it."""
    with patch.dict(os.environ, PYTHONPATH=str(code)):
        for replica in replicas:
            replica.spawn()
    for replica in replicas:
        replica.await_ready()
    addresses = tuple(replica.address for replica in replicas)
    for answer in in_python(addresses, lambda client: client.submit(Poll(addresses))).values():
        assert not isinstance(answer, str) if code == NEW else answer == TOO_OLD


def held_by(replica):
    """The names that one replica has, asked in the format that both releases speak."""

    async def scan():
        with trio.fail_after(PATIENCE):
            async with dial(replica.address) as peer:
                view = (await peer.ask(Format1(Hello(1, None)))).message.view
                request = Scan(2, replica.id, view, "once/", "", 0, True)
                page = (await peer.ask(Format1(request))).message
                return {record.name for record in page.records} if type(page) is Page else set()

    return trio.run(scan)


class Application:
    """old_client.py. Each request returns once all of its load has got further."""

    def __init__(self, process):
        self._process = process

    def answer(self):
        line = self._process.stdout.readline()
        assert line, "a call of the earlier release failed: see stderr"
        return json.loads(line)

    def ask(self, **request):
        print(json.dumps(request), file=self._process.stdin, flush=True)
        return self.answer()

    def finish(self):
        self._process.stdin.close()
        done = self.answer()
        assert self._process.wait(PATIENCE) == 0
        return done


@contextmanager
def application(code, addresses):
    with subprocess.Popen(
        [sys.executable, "-P", old_client.__file__, *addresses],
        env=os.environ | {"PYTHONPATH": str(code)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            running = Application(process)
            assert Path(running.answer()).is_relative_to(code)
            yield running
        finally:
            process.kill()


async def check_contents(client, done):
    assert await Register(client, "register", int).read() == done["register"]
    assert await MaxRegister(client, "maximum", int).read() == done["maximum"] == done["watch"]
    assert await GrowSet(client, "elements", int).read() == set(range(1, done["elements"] + 1))
    assert await Counter(client, "counter").read() == done["counter"]
    assert dict(await Replicated(client, "claims", old_client.CLAIMS).read()) == old_client.CLAIMED
    created = {f"new/{n:05}": n for n in range(1, done["listing"] + 1)}
    once = ["once/a", "once/b", "once/c"]
    fixed = ["claims", "counter", "elements", "map", "maximum", "register"]
    assert await client.names() == sorted([*created, *once, *fixed])
    for name, n in created.items():
        assert await Register(client, name, int).read() == n
    for name in once:
        assert await Register(client, name, str).read() == name


async def set_a_key(client):
    entries = Map(client, "map", str, int)
    await entries.set("key", 1)
    return await entries.read()


async def delete_a_name(client):
    await client.delete("doomed")


def test_a_cluster_is_upgraded_under_the_load_of_old_clients(old, tmp_path):
    with Replicas(tmp_path) as replicas:
        a, b, c, old_spare, new_spare = (replicas.add() for _ in range(5))
        start(old, a, b, c, old_spare)
        addresses, ids = [a.address, b.address, c.address], [a.id, b.id, c.id]
        with application(old, addresses) as app:
            app.ask()
            with pytest.raises(Unavailable, match=TOO_OLD):
                in_python(addresses, lambda client: client.members())

            # Nobody reads the names under "once/", so only anti-entropy brings them to a replica.
            assert a.stop() == 0
            app.ask(write="once/a")
            start(NEW, a, new_spare)
            eventually(lambda: "once/a" in held_by(a))  # new from old
            with pytest.raises(MembershipError, match=TOO_OLD):
                in_python([a.address], lambda client: move(client, [a.address]))

            b.kill()  # so that this folder is migrated with its log
            app.ask(write="once/b")
            start(NEW, b)
            app.ask()

            assert c.stop() == 0
            app.ask(write="once/c")
            start(old, c)
            eventually(lambda: "once/c" in held_by(c))  # old from new

            app.ask(reconfigure={"add": [old_spare.address, new_spare.address]})
            for spare in (old_spare, new_spare):
                eventually(lambda spare=spare: len(held_by(spare)) == 3)
            app.ask(reconfigure={"remove": [old_spare.address]})
            old_spare.kill()
            app.ask(write="doomed")
            for call in set_a_key, delete_a_name:
                with pytest.raises(MembershipError, match=f"every member.*upgrade {c.address}$"):
                    in_python(addresses, call)
            assert app.ask(inspect="doomed") == [True, "doomed", None]

            assert c.stop() == 0
            app.ask()
            start(NEW, c)
            app.ask()
            in_python(addresses, lambda client: client.reconfigure(remove=[new_spare.address]))
            new_spare.kill()
            app.ask()

            assert in_python(addresses, set_a_key) == {"key": 1}
            in_python(addresses, delete_a_name)
            is_listed, *errors = app.ask(inspect="doomed")
            assert not is_listed
            assert all("was deleted, and that only an upgraded client" in e for e in errors)
            assert "is a Map[str,int]" in app.ask(inspect="map")[1]
            app.ask()
            done = app.finish()

        assert [a.id, b.id, c.id] == ids
        statuses = in_python(addresses, lambda client: client.submit(Poll(tuple(addresses))))
        assert [status.disqualified for status in statuses.values()] == [None] * 3
        in_python(addresses, lambda client: check_contents(client, done))
        assert not any("Traceback" in replica.log() for replica in replicas)
