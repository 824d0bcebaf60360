"""Each stated limit: what is within it works, and what is past it is refused with the reason.

Limits that would take much time or memory to reach are lowered first.
"""

import struct
from typing import NamedTuple

import pytest
import trio
import trustme

from rla.adt import GrowSet, MaxRegister, Register
from rla.core import LimitExceeded, ProtocolError, Unavailable
from rla.core.cluster import Send
from rla.core.cluster.protocol.calls import Advance
from rla.core.cluster.protocol.configuration import MOST_PENDING
from rla.core.cluster.protocol.messages import Hello, Watch
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.codec import limits
from rla.core.view import View
from rla.transports import Decoder, encode
from rla.transports.memory import Cluster
from rla.transports.net import network
from rla.transports.net.liveness import Timings
from rla.transports.trio import TLS, connect
from rla.transports.trio.background import background
from rla.transports.trio.client import open_client
from rla.transports.trio.loop import TrioLoop
from rla.transports.tuning import Tuning
from rla.transports.wire import frames as wire
from rla.transports.wire import views as packing
from tests.transports.loopback import Peer, dial, listen, site, until
from tests.transports.specimens import ROSTER

MIB = limits.MIB


async def test_values(tmp_path):
    async with site(tmp_path, 1) as here, connect(here.members) as client:
        register = Register(client, "r", bytes)
        # A zero byte is stored as two, which makes these the worst values of their size.
        for value in (bytes(MIB), b"x" * (limits.VALUE_BYTES - 32)):
            await register.write(value)
            assert await register.read() == value
        with pytest.raises(LimitExceeded, match=f"{limits.VALUE_BYTES:,}"):
            await register.write(b"y" * limits.VALUE_BYTES)
        with pytest.raises(LimitExceeded, match=f"{limits.VALUE_BYTES:,}"):
            await GrowSet(client, "s", bytes).add(b"y" * limits.VALUE_BYTES)
        assert await register.read() == value


async def test_names_are_measured_in_bytes(tmp_path):
    longest = "é" * (limits.NAME_BYTES // 2)
    async with site(tmp_path, 1) as here, connect(here.members) as client:
        await MaxRegister(client, longest, int).write(1)
        assert await client.names() == [longest]
        with pytest.raises(LimitExceeded, match=f"{limits.NAME_BYTES} bytes"):
            MaxRegister(client, longest + "e", int)


async def test_nesting(tmp_path):
    async with site(tmp_path, 1) as here, connect(here.members) as client:
        cls, value = int, 1
        for _ in range(limits.NESTING - 2):  # the set is a level, and so is the int
            cls, value = tuple[cls], (value,)
        await GrowSet(client, "deep", cls).add(value)
        assert await GrowSet(client, "deep", cls).read() == {value}
        with pytest.raises(LimitExceeded, match=f"{limits.NESTING} levels"):
            GrowSet(client, "deeper", tuple[cls])


def test_type_descriptions():
    def record(chars):
        return NamedTuple("Wide", [("f" * chars, int)])

    client = Cluster().client()
    GrowSet(client, "wide", record(limits.TYPE_CHARS - 100))
    with pytest.raises(LimitExceeded, match=f"{limits.TYPE_CHARS} characters"):
        GrowSet(client, "wider", record(limits.TYPE_CHARS))


async def test_an_object_of_many_frames_is_transferred_stored_and_read_cold(tmp_path):
    elements = {f"{n:04}" * 1000 for n in range(3 * wire.FRAME_BYTES // 4000)}
    async with site(tmp_path, 1) as here:
        new = await here.start()
        async with connect(here.members) as client:
            await GrowSet(client, "large", str).update(elements)
        async with connect(here.members) as cold:
            await cold.reconfigure(add=[new], remove=here.members)
        await here.stop(*here.members, new)
        async with connect([await here.start(new)]) as cold:
            assert await GrowSet(cold, "large", str).read() == elements


async def test_a_full_object_refuses_more_and_can_still_be_read(tmp_path):
    small = Tuning(sizes=Sizes(object_bytes=MIB))
    async with (
        site(tmp_path, 3, tuning=small) as here,
        open_client(here.members, None, 10, small) as client,
    ):
        full = GrowSet(client, "full", str)
        await full.add("a" * 600_000)
        for size in (600_000, 3 * MIB):
            with pytest.raises(LimitExceeded, match="'full' would take more than"):
                await full.add("b" * size)
        assert await full.read() == {"a" * 600_000}


async def test_a_frame_is_refused_on_its_header_alone(tmp_path):
    header = struct.pack(">2sBBI", b"RL", wire.WIRE_VERSION, 0, wire.FRAME_BYTES + 1)
    async with site(tmp_path, 1) as here, dial(here.members[0]) as peer:
        with pytest.raises(ProtocolError, match=f"over the limit of {wire.FRAME_BYTES:,}"):
            await peer.ask(header)


def test_messages():
    class Small(Decoder):
        _message_bytes = 2 * MIB

    within = Watch("a", (("x" * (2 * MIB - 16), 0),))
    assert Small().feed(encode(within) * 2) == [within] * 2
    with pytest.raises(ProtocolError, match=f"larger than {2 * MIB:,}"):
        Small().feed(encode(Watch("a", (("x" * 4 * MIB, 0),)))[: 3 * MIB + 24])


async def test_connections(tmp_path):
    async with site(tmp_path, 1, tuning=Tuning(connections=2)) as here:
        (address,) = here.members
        await until(lambda: here.replicas[address]._network.accepted == 1)  # its own heartbeat
        async with dial(address) as last:
            assert (await last.ask(Hello(1, None))).round == 1
            async with connect([address], timeout=1) as client:
                with pytest.raises(Unavailable, match="limit of 2 connections"):
                    await client.members()
            assert (await last.ask(Hello(2, None))).round == 2
        async with connect([address]) as client:
            assert len(await client.members()) == 1


async def test_a_connection_that_falls_silent_is_closed(tmp_path):
    tuning = Tuning(timings=Timings(tick=0.02, idle=0.1))
    async with site(tmp_path, tuning=tuning) as here, dial(await here.start()) as peer:
        await peer.send(encode(Hello(1, None))[:-1])
        with trio.fail_after(5):
            assert await peer.receive() is None


async def test_a_handshake_that_stalls_is_given_up(tmp_path):
    tuning = Tuning(timings=Timings(handshake=0.1))
    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        both := tmp_path / "both.pem"
    )
    tls = TLS(ca=ca, cert=both, key=both)
    async with site(tmp_path, tuning=tuning) as here, dial(await here.start(tls=tls)) as peer:
        assert await peer.receive() is None


def test_the_membership_record():
    view = View(ROSTER.changed({}, [f"{n:064}" for n in range(packing.VIEW_BYTES // 64)], {}))
    with pytest.raises(ProtocolError, match="too large"):
        Decoder().feed(encode(Hello(1, view)))


async def test_messages_past_a_full_queue_are_dropped(tmp_path):
    tuning = Tuning(queue_bytes=10 * len(encode(Hello(0, None))))
    rounds = []

    async def record(stream):
        peer = Peer(stream)
        while hello := await peer.receive():
            rounds.append(hello.round)

    async with site(tmp_path) as here, background() as nursery:
        await listen(nursery, address := here.ports.take(), record)
        links = network.Network(TrioLoop(nursery), lambda event: None, None, tuning=tuning)
        for round in range(100):
            links.send(Send(address, Hello(round, None)))
        await until(lambda: rounds)
        links.send(Send(address, Hello(100, None)))
        await until(lambda: 100 in rounds)
        links.close()
    assert rounds == [*range(10), 100]


def test_pending_changes():
    cluster = Cluster()
    client = cluster.client()
    submit, founder = client.submit, cluster.addresses[0]

    async def never_advance(call):
        if isinstance(call, Advance):
            raise InterruptedError
        return await submit(call)

    async def main():
        client.submit = never_advance
        for votes in range(2, 2 + MOST_PENDING):
            with pytest.raises(InterruptedError):
                await client.reconfigure(votes={founder: votes})
        with pytest.raises(LimitExceeded, match=f"at most {MOST_PENDING} membership changes"):
            await cluster.client().reconfigure(votes={founder: 100})
        await cluster.client().reconfigure(votes={founder: 2})  # one of them, run again
        return await cluster.client().reconfigure(votes={founder: 100})

    assert [member.votes for member in cluster.run(main())] == [100, 1, 1]


def test_a_view_with_far_too_many_pending_changes_is_not_decoded():
    pending = frozenset(ROSTER.changed({}, [f"x{n}"], {}) for n in range(2 * MOST_PENDING + 1))
    with pytest.raises(ProtocolError, match="pending"):
        Decoder().feed(encode(Hello(1, View(ROSTER, pending))))
