"""The trio client and the embedded replica, over loopback."""

import signal
import socket
from contextlib import suppress

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from rla.adt import Counter, GrowSet, MaxRegister, Register
from rla.cli.processes import Replicas
from rla.core import InvalidValue, MembershipError, StorageError, Unavailable
from rla.core.cluster import split_address
from rla.core.cluster.protocol.messages import Hello
from rla.core.machine.address import join_address
from rla.transports.trio import connect, serve
from rla.transports.trio.client import open_client
from rla.transports.tuning import Tuning
from tests.transports.clients import (
    connect_with,
    every_client,
    every_connect,  # noqa: F401
)
from tests.transports.loopback import dial, listen, site, until
from tests.transports.threaded_cluster import LINGERING, contend


def addresses(members):
    return {member.address for member in members}


async def test_one_client_serves_many_tasks(tmp_path):
    async with site(tmp_path, 3) as here, connect(here.members[:1]) as client:
        total, seen = Counter(client, "total"), GrowSet(client, "seen", int)

        async def work(n):
            await Register(client, f"own {n}", int).write(n)
            await total.add(n)
            await seen.add(n)
            assert n in await seen.read()
            assert await Register(client, f"own {n}", int).read() == n

        async with trio.open_nursery() as nursery:
            for n in range(300):
                nursery.start_soon(work, n)
        assert await total.read() == sum(range(300))
        assert await seen.read() == set(range(300))


async def test_calls_cancelled_at_any_point_leave_the_client_usable(tmp_path):
    async with site(tmp_path, 3) as here, connect(here.members) as client:
        numbers, acknowledged = GrowSet(client, "numbers", int), set()

        async def add(n, scope):
            with scope:
                await numbers.add(n)
                acknowledged.add(n)

        for n in range(40):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(add, n, scope := trio.CancelScope())
                nursery.start_soon(add, 100 + n, trio.CancelScope())  # shares its round
                for _ in range(n):
                    await trio.lowlevel.checkpoint()
                scope.cancel()
        assert 0 not in acknowledged
        assert set(range(100, 140)) <= acknowledged <= set(await numbers.read())


async def test_a_call_in_a_cancelled_scope_is_never_sent(tmp_path):
    async with site(tmp_path, 1) as here, connect(here.members) as client:
        epoch = MaxRegister(client, "epoch", int)
        with trio.CancelScope() as scope:
            scope.cancel()
            await epoch.write(1)
        assert scope.cancelled_caught
        assert await epoch.read() is None


async def test_closing_a_client_ends_its_calls_and_refuses_new_ones(tmp_path):
    async def wait(epoch):
        with pytest.raises(Unavailable, match="closed during the call"):
            await epoch.write(1)

    async with site(tmp_path) as here, trio.open_nursery() as nursery:
        async with connect([here.ports.take()], timeout=None) as client:
            nursery.start_soon(wait, epoch := MaxRegister(client, "epoch", int))
            await wait_all_tasks_blocked()
        with pytest.raises(Unavailable, match="the client is closed"):
            await epoch.read()


async def test_an_error_leaves_the_blocks_as_itself(tmp_path):
    with pytest.raises(KeyError):
        async with serve("127.0.0.1:0", tmp_path) as replica, connect([replica.address]):
            raise KeyError


@pytest.mark.parametrize(
    ("seeds", "timeout"),
    [
        ([], 1),
        (["127.0.0.1"], 1),
        (["::1:7401"], 1),
        (["localhost:70000"], 1),
        (["localhost:0"], 0),
    ],
)
async def test_bad_arguments_are_refused_at_once(connect, seeds, timeout):
    with pytest.raises(InvalidValue):
        async with connect(seeds, timeout=timeout):
            pass


async def test_a_timeout_says_what_is_at_each_seed(connect, tmp_path):
    async with site(tmp_path) as here:
        blank, dead = await here.start(), here.ports.take()
        async with connect([blank, dead], timeout=1) as client:
            with pytest.raises(Unavailable) as raised:
                await client.members()
    assert f"{blank} (a blank replica, in no cluster: form one with `rla init`)" in str(
        raised.value
    )
    assert f"{dead} (connection refused)" in str(raised.value)


async def test_a_call_waits_out_a_restart_of_every_replica(tmp_path):
    async with site(tmp_path, 3) as here, connect(here.members[:1]) as client:
        hits = Counter(client, "hits")
        await hits.add(1)
        await here.stop(*here.members)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(hits.add, 2)
            await wait_all_tasks_blocked()
            for address in here.members[1:]:  # not the seed
                await here.start(address)
        assert await hits.read() == 3


async def test_an_idle_client_outlives_every_replica_that_it_knew(tmp_path):
    async with site(tmp_path, 3) as here, connect(here.members[:1]) as idle:
        await Register(idle, "r", str).write("kept")
        new = [await here.start() for _ in range(3)]
        async with connect(here.members) as operator:
            await operator.reconfigure(add=new, remove=here.members)
        await here.stop(*here.members)
        assert await Register(idle, "r", str).read() == "kept"
        assert addresses(await idle.members()) == set(new)


@every_client
async def test_a_replica_that_reads_nothing_holds_up_no_quorum(client_kind, tmp_path):
    connect = connect_with(client_kind, Tuning(queue_bytes=1 << 20))
    async with site(tmp_path, 3) as here:
        deaf = here.members[0]
        await here.stop(deaf)
        await listen(here.nursery, deaf, lambda stream: trio.sleep_forever())
        async with connect(here.members) as client:
            register = Register(client, "r", bytes)
            for n in range(1, 13):  # more than the kernel's buffers and the queue together
                await register.write(bytes([n]) * (1 << 20))
            assert await register.read() == bytes([12]) * (1 << 20)


async def test_a_suspended_replica_holds_up_no_quorum_and_is_used_again(tmp_path):
    with Replicas(tmp_path) as processes:
        (sleeper,) = processes.start(1)
        async with site(tmp_path) as here:
            members = [await here.start(), await here.start(), sleeper.address]
            async with connect(members) as client:
                await client.init(members)
                sleeper.signal(signal.SIGSTOP)
                for _ in range(50):
                    await Counter(client, "hits").add(1)
                sleeper.signal(signal.SIGCONT)
                await here.stop(members[0])
                await Counter(client, "hits").add(1)
                assert await Counter(client, "hits").read() == 51


async def test_an_embedded_replica_lasts_as_long_as_its_block(tmp_path):
    async with site(tmp_path) as here:
        address = here.ports.take()
        async with serve(address, tmp_path / "data") as replica, connect([address]) as client:
            assert (replica.address, replica.role) == (address, "blank")
            (member,) = await client.init([address])
            assert (member.id, replica.role) == (replica.id, "member")
            await Register(client, "r", str).write("kept")
        with pytest.raises(OSError):
            async with dial(address):
                pass
        async with serve(address, tmp_path / "data") as again, connect([address]) as client:
            assert (again.id, again.role) == (member.id, "member")
            assert await Register(client, "r", str).read() == "kept"


async def test_a_port_or_a_folder_in_use_is_refused(tmp_path):
    async with site(tmp_path, 1) as here:
        (address,) = here.members
        with pytest.raises(InvalidValue, match=f"cannot listen at {address}.*in use"):
            async with serve(address, tmp_path / "other"):
                pass
        with pytest.raises(StorageError, match="in use by another replica"):
            async with serve("127.0.0.1:0", here.folder(address)):
                pass


def has_ipv6():
    with suppress(OSError), socket.socket(socket.AF_INET6) as sock:
        sock.bind(("::1", 0))
        return True
    return False


IPV6 = pytest.param("[::1]", marks=pytest.mark.skipif(not has_ipv6(), reason="no IPv6 loopback"))


@pytest.mark.parametrize("host", ["localhost", "LocalHost", IPV6])
async def test_host_names_and_ipv6(connect, tmp_path, host):
    async with serve(f"{host}:0", tmp_path) as replica, connect([replica.address]) as client:
        port = split_address(replica.address)[1]
        assert addresses(await client.init([f"{host}:{port}"])) == {f"{host.lower()}:{port}"}
        await Register(client, "r", str).write(host)
        assert await Register(client, "r", str).read() == host


async def test_an_unknown_host_is_named():
    class KnowsNobody:
        async def getaddrinfo(self, *_):
            raise socket.gaierror(socket.EAI_NONAME, "not known")

    trio.socket.set_custom_hostname_resolver(KnowsNobody())
    async with connect(["localhost:0"]) as client:
        with pytest.raises(MembershipError, match=r"localhost:0 \(unknown host\)"):
            await client.init(["localhost:0"])


def by_name(address):
    return address.replace("127.0.0.1", "localhost")


async def test_two_spellings_of_one_replica_are_not_two_members(tmp_path):
    async with site(tmp_path, 1) as here, connect(here.members) as client:
        blank = await here.start()
        with pytest.raises(MembershipError, match="are the same replica"):
            await client.reconfigure(add=[blank, by_name(blank)])
        await client.reconfigure(add=[blank])
        assert len(await client.reconfigure(add=[by_name(blank)])) == 2
        assert addresses(await client.reconfigure(remove=[by_name(blank)])) == set(here.members)


async def test_a_replica_is_known_by_what_it_advertises(tmp_path):
    async with site(tmp_path, 1) as here, connect(here.members) as client:
        inner = here.ports.take()
        await here.start(inner, advertise=by_name(inner))
        assert here.replicas[inner].address == by_name(inner)
        members = await client.reconfigure(add=[inner], remove=here.members)
        assert addresses(members) == {by_name(inner)}
        await until(lambda: here.replicas[inner].role == "member")


async def test_a_wrongly_advertised_address_is_refused(tmp_path):
    async with site(tmp_path, 1) as here, connect(here.members) as client:
        for wrong, cause in [(here.ports.take(), "refused"), (here.members[0], "another replica")]:
            blank = await here.start(advertise=wrong)
            with pytest.raises(MembershipError, match=f"advertises {wrong}.*{cause}"):
                await client.reconfigure(add=[blank])
            assert here.replicas[blank].role == "blank"


async def test_closing_lets_a_contended_update_go_on_until_it_has_learnt(tmp_path, monkeypatch):
    contended = contend(monkeypatch)
    async with site(tmp_path, 1) as here:
        async with open_client(here.members, None, 10, LINGERING) as client:
            await GrowSet(client, "s", int).add(1)
            assert contended
        await until(lambda: here.replicas[here.members[0]]._state._objects.committed("s"))


@pytest.mark.skipif(not has_ipv6(), reason="no IPv6 loopback")
@pytest.mark.parametrize("ips", [["127.0.0.1", "::1"], ["::1"]])
async def test_an_address_with_no_host_is_on_each_ip_version(tmp_path, monkeypatch, ips):
    async def loopback_only(host, *rest, original=trio.socket.getaddrinfo, **options):
        return [
            it for ip in ([host] if host else ips) for it in await original(ip, *rest, **options)
        ]

    monkeypatch.setattr(trio.socket, "getaddrinfo", loopback_only)
    async with site(tmp_path) as here:
        _, port = split_address(here.ports.take())
        async with serve(f":{port}", tmp_path / "data") as replica:
            for ip in ips:
                async with dial(join_address(ip, port)) as peer:
                    assert (await peer.ask(Hello(1, None))).replica == replica.id
