"""Messages that decode, but that no correct peer sends: only ProtocolError may come of them."""

from contextlib import suppress

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from rla.adt import GrowSet, MaxRegister
from rla.core import MembershipError, ProtocolError
from rla.core.cluster import (
    ClientState,
    Elapsed,
    Received,
    ReplicaState,
    Return,
    Send,
    Store,
    Submitted,
    Synced,
)
from rla.core.cluster.protocol import messages as m
from rla.core.cluster.protocol.calls import (
    Advance,
    AwaitChange,
    Constant,
    Delete,
    ListPage,
    Query,
    UpdateAndQuery,
)
from rla.core.cluster.protocol.epochs import DELETED
from rla.core.cluster.protocol.keys import map_of
from rla.core.cluster.protocol.marks import NO_MARK
from rla.core.cluster.protocol.object_type import STOCK
from rla.core.cluster.replica.machine import RECLAIM, objects_of
from rla.core.machine.effects import Write
from rla.core.machine.names import LINEAGE, POSITIONS
from rla.core.view import View
from rla.transports import Decoder, encode
from rla.transports.trio import connect
from tests.transports import specimens as some
from tests.transports.loopback import Peer, dial, listen, site
from tests.transports.specimens import CHANGING, MAX, NESTED, NUMBER, ROSTER, SET, TABLE, TEXT, VIEW

DISK = Store(
    3,
    VIEW,
    (
        Write("max", MAX.text, 0, ((1, NUMBER(1)),), False),
        Write("set", SET.text, 0, ((2, (TEXT("x"),)),), False),
        Write("table", TABLE.text, 0, ((3, ((TEXT("k"), some.EXPIRING),)),), False),
    ),
)


def off_the_wire(message):
    (decoded,) = Decoder().feed(encode(message))
    return decoded


def a_replica():
    """One that is on disk, has waited for its peers, and knows that they speak its format."""
    replica, effects = ReplicaState.start("a", [DISK], entropy=0)
    events = [Synced(effects[-1].version), Elapsed("heartbeat", 0)]
    events += [Received(at, m.Pong(0, id, (), NO_MARK, ())) for id, at in VIEW.target.addresses]
    for event in events:
        replica, _ = replica.step(event)
    return replica


def a_client():
    client, _ = ClientState.start(("r1:1",), entropy=0)
    return client.step(Received("r1:1", m.Status(0, "a", VIEW, None, (), None, 0)))[0]


def sent(effects):
    return [effect.message for effect in effects if isinstance(effect, Send)]


def check_replica(replica, arrivals):
    """Whatever it accepts, it sends only what decodes, and stores only well-typed objects."""
    disk = [DISK]
    for now, (source, message) in enumerate(arrivals):
        try:
            replica, effects = replica.step(Received(source, off_the_wire(message)))
        except ProtocolError:
            continue
        replica, chores = replica.step(Elapsed(RECLAIM.timer, now))
        disk += [effect for effect in (*effects, *chores) if isinstance(effect, Store)]
        replica, released = replica.step(Synced(disk[-1].version))
        replica, later = replica.step(Elapsed("heartbeat", 0))
        for answer in sent([*effects, *chores, *released, *later]):
            off_the_wire(answer)
        objects = objects_of(replica)
        named = [entry for name, entry in objects.entries.items() if not map_of(name)]
        assert objects.count == sum(entry.type != DELETED for entry in named)
    ReplicaState.start("a", disk, entropy=0)
    fixed = {write.name: write.type for write in DISK.writes}
    for name, kind, _, pieces, _, generation in (w for store in disk for w in store.writes):
        if name in (LINEAGE, POSITIONS):
            continue
        if generation:  # it was deleted, and is free for any type
            fixed.pop(name, None)
        assert kind == fixed.get(name, kind)
        shape = STOCK.type(kind).lattice
        shape.verify(shape.load_all(plain for _, plain in pieces))


@settings(max_examples=150)
@given(st.lists(st.tuples(st.sampled_from([1, 2, "r2:1"]), some.messages), max_size=5))
def test_fuzz_a_replica_with_any_message(arrivals):
    check_replica(a_replica(), arrivals)


@settings(max_examples=200)
@given(
    st.lists(
        st.builds(
            m.BatchRequest, some.numbers, st.just("a"), st.just(VIEW), some.asks, epoch=some.epochs
        )
        | st.builds(
            m.Merge,
            some.numbers,
            st.just("a"),
            st.just(VIEW),
            some.records,
            epoch=some.epochs,
            born=some.maybe(some.epochs),
        )
        | st.just(m.Scan(1, "a", VIEW, "", "", 0, True)),
        max_size=4,
    )
)
def test_fuzz_a_replica_with_requests_that_it_takes_part_in(requests):
    check_replica(a_replica(), [(1, request) for request in requests])


@given(some.records, some.maybe(some.names), some.numbers)
def test_fuzz_a_replica_with_the_page_that_it_pulls(records, last, version):
    replica, scans = a_replica(), []
    while not scans:
        replica, effects = replica.step(Elapsed("heartbeat", 0))
        scans = [message for message in sent(effects) if isinstance(message, m.Scan)]
    check_replica(replica, [("r2:1", m.Page(scans[0].round, scans[0].to, records, last, version))])


CALLS = [
    Query("max", MAX),
    Query("nested", NESTED),
    UpdateAndQuery("set", SET, Constant(SET.lattice.load([TEXT("z")]))),
    Query("table", TABLE),
    Delete("set"),
    ListPage("", "", True),
    Advance(CHANGING.target),
    AwaitChange("max", frozenset()),
]


def answers_to(request):
    """Aimed at an open round, where a random message would only be ignored."""
    round, replica = st.just(request.round), st.just(request.to)
    if isinstance(request, m.Scan):
        return st.builds(
            m.Page,
            round,
            replica,
            some.records,
            some.maybe(some.names),
            some.numbers,
            epoch=some.epochs,
        )
    asks = request.asks if isinstance(request, m.BatchRequest) else ()
    return st.builds(
        m.BatchResponse,
        round,
        replica,
        st.tuples(*[some.answers(st.just(a.name)) for a in asks]),
        epoch=some.epochs,
    )


@settings(max_examples=150)
@given(st.sampled_from(CALLS), st.data())
def test_fuzz_a_client(call, data):
    client, effects = a_client().step(Submitted(((1, call),), 0))
    outbox = sent(effects)
    for _ in range(6):
        outbox = [sent for sent in outbox if isinstance(sent, m.BatchRequest | m.Scan | m.Merge)]
        message = data.draw(answers_to(outbox.pop(0)) if outbox else some.messages)
        with suppress(ProtocolError):
            client, effects = client.step(Received("r1:1", off_the_wire(message)))
            outbox += sent(effects)
        for request in outbox:
            off_the_wire(request)
    client, effects = client.step(Elapsed("retry", 100))
    assert all(map(off_the_wire, sent(effects)))


@pytest.mark.parametrize(
    ("changes", "epoch"), [({"delta": 7}, 0), ({"generation": 1 << 60}, 0), ({}, 1 << 62)]
)
def test_a_malformed_parked_read_does_not_fail_the_write_that_makes_it_due(changes, epoch):
    read = m.Ask("max", MAX.text, 0, None, None, None)
    watch = m.Watch("a", (("max", 1),), 1, VIEW, (), (read._replace(**changes),), epoch)
    replica, _ = a_replica().step(Received(1, off_the_wire(watch)))
    write = m.BatchRequest(2, "a", VIEW, (read._replace(delta=NUMBER(9)),))
    replica, effects = replica.step(Received(2, write))
    _, effects = replica.step(Synced(effects[-1].version))
    assert [response.round for response in sent(effects)] == [2]


@pytest.mark.parametrize("name", [LINEAGE, POSITIONS])
def test_no_object_may_take_the_name_of_a_replicas_own_record(name):
    write = m.BatchRequest(1, "a", VIEW, (m.Ask(name, MAX.text, 0, NUMBER(9), None, None),))
    with pytest.raises(ProtocolError):
        a_replica().step(Received(1, write))


def proposing_many(prefix):
    return View(ROSTER, frozenset(ROSTER.changed({}, [f"{prefix}{n}"], {}) for n in range(9)))


IRRECONCILABLE = {
    "no members": (View(ROSTER.changed({}, "bc", {})), View(ROSTER.changed({}, "a", {}))),
    "too many pending": (proposing_many("x"), proposing_many("y")),
}


@pytest.mark.parametrize("case", IRRECONCILABLE)
def test_views_that_join_to_nonsense_are_refused_by_a_replica(case):
    first, second = (off_the_wire(m.Hello(1, view)) for view in IRRECONCILABLE[case])
    replica, _ = a_replica().step(Received(1, first))
    with pytest.raises(ProtocolError):
        replica.step(Received(1, second))


def test_views_that_join_to_nonsense_are_refused_by_a_client():
    first, second = (m.Status(0, "a", v, None, (), None, 0) for v in IRRECONCILABLE["no members"])
    client, _ = a_client().step(Received("r1:1", first))
    with pytest.raises(ProtocolError):
        client.step(Received("r1:1", second))


async def test_over_tcp_nonsense_closes_only_its_own_connection(tmp_path):
    async with site(tmp_path, 1) as here:
        (address,) = here.members
        async with connect([address]) as client, dial(address) as bystander:
            await MaxRegister(client, "max", int).write(1)
            await GrowSet(client, "set", str).add("x")
            status = await bystander.ask(m.Hello(1, None))
            head = 1, status.replica, status.view
            scan = m.Scan(*head, "", "", 0, True)
            before = await bystander.ask(scan)
            number, texts = (record.type for record in before.records)
            fine = m.Record("max", number, (NUMBER(9),))
            for nonsense in [
                b"GET / HTTP/1.1\r\n\r\n",
                b"RL\x01\x03\0\0\0\x01\xc1",
                status,
                m.BatchRequest(*head, (m.Ask("max", number, 0, b"\xff" * 9, None, None),)),
                m.BatchRequest(*head, (m.Ask("set", texts, 0, [TEXT("y"), 5], None, None),)),
                m.BatchRequest(*head, (m.Ask("new", "x as eval[x]", 0, True, None, None),)),
                m.Merge(*head, (fine, m.Record("set", number, (NUMBER(9),)))),
                m.Merge(*head, (fine, m.Record("", number, (NUMBER(9),)))),
            ]:
                async with dial(address) as peer:
                    with pytest.raises(ProtocolError, match="refused"):
                        await peer.ask(nonsense)
            async with dial(address) as peer:
                await peer.send(encode(m.Merge(*head, (fine,)))[:-1])
                await peer.stream.send_eof()
                assert await peer.receive() is None
            assert await bystander.ask(scan) == before
            assert await MaxRegister(client, "max", int).read() == 1
        await here.stop(address)
        async with dial(await here.start(address)) as peer:
            assert (await peer.ask(scan)).records == before.records


@pytest.mark.parametrize(
    "answer",
    [
        lambda hello: b"SSH-2.0-OpenSSH\r\n",
        lambda hello: hello,
        lambda hello: m.Status(hello.round, "z", None, "not an address", (), None, 0),
        lambda hello: m.Status(hello.round, "not an id", None, None, (), None, 0),
    ],
    ids=["another service", "an echo", "a bad address", "a bad id"],
)
async def test_over_tcp_a_client_survives_a_server_that_talks_nonsense(tmp_path, answer):
    async def talk(stream):
        peer = Peer(stream)
        with suppress(trio.BrokenResourceError):
            while hello := await peer.receive():
                await peer.send(answer(hello))

    async with site(tmp_path, 1) as here, connect(here.members) as client:
        await listen(here.nursery, stranger := here.ports.take(), talk)
        with pytest.raises(MembershipError, match=f"no replica answers at {stranger}"):
            await client.reconfigure(add=[stranger])
        assert [member.address for member in await client.members()] == here.members


@pytest.mark.parametrize("generation", [-1, 1 << 32, 2**64 - 1])
def test_a_replica_refuses_an_object_of_a_generation_that_cannot_be(generation):
    record = m.Record("max", MAX.text, (NUMBER(9),), generation)
    with pytest.raises(ProtocolError, match="no generation"):
        a_replica().step(Received(1, off_the_wire(m.Merge(1, "a", VIEW, (record,)))))


def test_a_client_never_counts_on_from_a_generation_that_cannot_be():
    client, effects = a_client().step(Submitted(((1, Delete("set")),), 0))
    for request in sent(effects):
        if isinstance(request, m.BatchRequest):
            answer = m.Answer("set", m.Outcome.SUPERSEDED, generation=2**64 - 1)
            response = m.BatchResponse(request.round, request.to, (answer,))
            client, later = client.step(Received("r1:1", off_the_wire(response)))
            effects += later
    (error,) = [effect.error for effect in effects if isinstance(effect, Return)]
    assert isinstance(error, ProtocolError) and "no generation" in str(error)
