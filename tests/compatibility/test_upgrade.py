"""A rolling upgrade from the release of wire format 1, with real processes of both releases."""

from importlib.util import find_spec

import pytest
import trio

from rla.adt import Counter, GrowSet, Map, MaxRegister, Register, Replicated
from rla.cli.processes import Replicas
from rla.core import MembershipError, Unavailable
from rla.core.cluster.admin.moves import move
from rla.core.cluster.protocol.calls import Poll
from rla.core.cluster.protocol.messages import Format1, Hello, Page, Scan
from tests.cli.harness import eventually, in_python
from tests.compatibility import old_client
from tests.compatibility.old_processes import (
    NEW,
    TOO_OLD,
    application,
    checked_out,
    names_only,
    start,
)
from tests.transports.loopback import PATIENCE, dial

RELEASE = "313ab1f"


@pytest.fixture
def old(tmp_path):
    if not find_spec("immutables"):
        pytest.skip("the earlier release needs immutables")
    return checked_out(RELEASE, tmp_path)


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
        with application(old, old_client, addresses) as app:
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
                eventually(lambda call=call: names_only(c, addresses, call))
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
