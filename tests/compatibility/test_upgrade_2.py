"""A rolling upgrade from the release of wire format 2, with real processes of both releases."""

import pytest
import trio

from rla.adt import CASMap, CASRegister, Map, Register
from rla.cli.processes import Replicas
from rla.core import Majorities, MembershipError, SetOf, Unavailable
from rla.core.cluster.protocol.calls import GetView
from rla.core.cluster.protocol.messages import BatchRequest, Hello
from rla.transports.trio import node
from tests.cli.harness import eventually, in_python
from tests.compatibility import old_client_2
from tests.compatibility.old_processes import (
    NEW,
    TOO_OLD,
    application,
    checked_out,
    names_only,
    start,
)
from tests.transports.loopback import PATIENCE, Ports, dial

RELEASE = "f517ca3"
TURNS = 5


def kv(client):
    return CASMap(client, "kv", str, int)


async def begin_an_epoch(address):
    """As a client that has heard of it. Left to themselves, the replicas would take 10 s."""
    async with dial(address) as peer:
        status = await peer.ask(Hello(1, None))
        request = BatchRequest(2, status.replica, status.view, (), epoch=status.epoch + 1)
        assert (await peer.ask(request)).epoch > status.epoch


def contend(app, addresses):
    """The earlier release's client goes on taking the same lock and changing the same register."""

    async def take_turns(client):
        for _ in range(TURNS):
            await old_client_2.add_under_lock(client)
            await old_client_2.add_by_consensus(client)
            await trio.sleep(0.03)

    in_python(addresses, take_turns)
    app.ask()


async def propose_beside_an_old_node(app):
    """Each node needs the other for a quorum."""
    with Ports() as ports, trio.fail_after(PATIENCE):
        book = {"old": ports.take(), "new": ports.take()}
        async with (
            node("new", SetOf(int), Majorities.of(*book), addresses=book) as mine,
            trio.open_nursery() as nursery,
        ):
            nursery.start_soon(mine.propose, {2})
            theirs = await trio.to_thread.run_sync(lambda: app.ask(propose=[1], book=book))
            assert theirs == [1, 2]
            assert (await mine.propose({3})).object == {1, 2, 3}
    app.ask()


def test_a_cluster_is_upgraded_under_the_load_of_old_clients(tmp_path):
    old = checked_out(RELEASE, tmp_path)
    with Replicas(tmp_path) as replicas:
        a, b, c = (replicas.add() for _ in range(3))
        start(old, a, b, c)
        addresses = [a.address, b.address, c.address]
        with application(old, old_client_2, addresses) as app:
            trio.run(propose_beside_an_old_node, app)
            with pytest.raises(Unavailable, match=TOO_OLD):
                in_python(addresses, lambda client: kv(client).get("a"))

            assert a.stop() == 0
            start(NEW, a)
            b.kill()  # so that this folder is opened with its log
            app.ask()  # through one replica of each release
            start(NEW, b)
            trio.run(begin_an_epoch, a.address)
            contend(app, addresses)
            eventually(lambda: names_only(c, addresses, lambda client: kv(client).set("a", 1)))

            assert c.stop() == 0
            start(NEW, c)
            eventually(lambda: has_set_a_key(addresses))
            contend(app, addresses)
            entries = in_python(addresses, lambda client: kv(client).entries())
            assert app.ask(names="k") == ["kv"]
            is_listed, *errors = app.ask(inspect="kv")
            assert is_listed and all("is a CASMap[str,int]" in error for error in errors)

            assert_copies_nothing(app, c.address, tmp_path / "backup")
            in_python(addresses, lambda client: client.reconfigure(remove=[a.address]))
            a.kill()
            app.ask()
            assert in_python([c.address], lambda client: kv(client).entries()) == entries

            app.ask(delete="kv")
            assert in_python([c.address], lambda client: kv(client).entries()) == {}
            assert_copies_nothing(app, c.address, tmp_path / "backup")  # it would lose versions
            version = in_python([c.address], lambda client: kv(client).set("a", 2, if_version=0))
            assert version > entries["a"].version
            done = app.finish()

        async def check_totals(client):
            guarded, _ = await Register(client, "guarded", tuple[int, int]).read()
            assert guarded == done["lock"] + 2 * TURNS
            assert await CASRegister(client, "cas", int).read() == done["cas"] + 2 * TURNS
            assert await Map(client, "map", int, int).read() == {done["entries"]: done["entries"]}

        in_python([c.address], check_totals)
        assert not any("Traceback" in replica.log() for replica in replicas)


def has_set_a_key(addresses):
    """Its peers take up to a heartbeat to learn that the last member was upgraded."""
    try:
        return in_python(addresses, lambda client: kv(client).set("a", 1))
    except MembershipError:
        return False


def assert_copies_nothing(app, address, file):
    """The earlier release's `rla` neither takes a backup nor proposes a change of members."""
    before = in_python([address], lambda client: client.submit(GetView()))
    code, error = app.ask(rla=["member", "votes", address, "2", "--cluster", address])
    assert code in (4, 5)  # 4 if one replica has yet to get the map, and so did not refuse
    assert "upgrade this client, since the cluster has had a CASMap" in error, error
    assert in_python([address], lambda client: client.submit(GetView())) == before
    for command in ["backup", str(file)], ["ls", "--values"]:
        code, error = app.ask(rla=[*command, "--cluster", address])
        assert code == 2 and "this cluster has had a CASMap: upgrade rla" in error, error
    assert not file.exists()
