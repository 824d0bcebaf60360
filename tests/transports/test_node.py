"""`node`, over loopback."""

import json
import math
from contextlib import AsyncExitStack

import pytest
import trio
import trustme

from rla.adt import LADT, ConfigurationADT, ProductADT, Reconfigurable, SetADT
from rla.core import (
    InvalidValue,
    Majorities,
    Max,
    ProtocolError,
    State,
    StorageError,
    Unavailable,
    WeightedVotes,
)
from rla.core.node.envelope import Envelope
from rla.transports.trio import TLS, connect, node, serve
from tests.transports.loopback import Ports, dial

A, ABC = Majorities.of("a"), Majorities.of(*"abc")


class Multiples:
    bottom = 1

    def join(self, a, b):
        return math.lcm(a, b)


@pytest.fixture
def book():
    with Ports() as ports:
        yield {name: ports.take() for name in "abcd"}


@pytest.fixture
def start(book):
    def start(name, first=A, lattice=None, **options):
        options = {"addresses": book, "states": int} | options
        return node(name, lattice or Multiples(), first, **options)

    return start


async def test_concurrent_proposals_learn_a_chain(start):
    results = {}

    async def propose(proposer, prime):
        results[prime] = (await proposer.propose(prime)).object

    async with (
        start("a", ABC) as a,
        start("b", ABC),
        start("p", ABC) as p,
        trio.open_nursery() as nursery,
    ):
        for position, prime in enumerate([2, 3, 5, 7, 11, 13]):
            nursery.start_soon(propose, [a, p][position % 2], prime)
    assert all(learnt % prime == 0 for prime, learnt in results.items())
    assert all(x % y == 0 or y % x == 0 for x in results.values() for y in results.values())


async def test_a_new_members_address_spreads_and_is_stored(start, book, tmp_path):
    old = {"a": book["a"]}
    async with start("d"):
        async with start("a", addresses=old, data=tmp_path), start("operator") as operator:
            await operator.propose(6, A.add("d").remove("a"))
        async with start("a", addresses=old, data=tmp_path), start("p", addresses=old) as p:
            assert await p.propose(5) == State(30, A.add("d").remove("a"))
        async with start("late") as late:  # its only first member is gone
            assert (await late.propose(1)).object == 30


async def test_a_data_folder_keeps_what_was_learnt(start, tmp_path):
    for proposal, expected in (2, 14), (3, 42), (5, 210):
        async with start("a", data=tmp_path, initial=7), start("p", initial=7) as p:
            assert (await p.propose(proposal)).object == expected


async def test_a_replica_that_restarts_without_data_no_longer_counts(start):
    async with start("p", timeout=2) as p:
        async with start("a"):
            await p.propose(2)
        async with start("a"):
            with pytest.raises(Unavailable, match="restarted without its data"):
                await p.propose(3)


async def test_timeout_cancellation_and_closing(start, book):
    async with start("p", timeout=0.3) as p:
        with pytest.raises(Unavailable, match=rf"a at {book['a']} \(connection refused\)"):
            await p.propose(2)
    async with start("p") as p:
        with trio.move_on_after(0.05):
            await p.propose(2)
        async with start("a"):
            assert (await p.propose(3)).object % 3 == 0
    with pytest.raises(Unavailable, match="the node is closed"):
        await p.propose(3)


async def test_mutual_tls(start, tmp_path):
    authority = trustme.CA()
    leaf = authority.issue_cert("127.0.0.1")
    pems = {"ca": authority.cert_pem, "cert": leaf.cert_chain_pems[0], "key": leaf.private_key_pem}
    for part, pem in pems.items():
        pem.write_to_path(tmp_path / part)
    tls = TLS(**{part: tmp_path / part for part in pems})
    async with start("a", tls=tls), start("p", tls=tls) as p, start("q", timeout=1) as plain:
        assert (await p.propose(2)).object == 2
        with pytest.raises(Unavailable, match="requires TLS"):
            await plain.propose(3)


class Tally:
    bottom = {}  # noqa: RUF012

    def join(self, a, b):
        return {key: max(a.get(key, 0), b.get(key, 0)) for key in a | b}


class AsJson:
    def encode(self, state):
        replicas = state.configuration
        return json.dumps([state.object, [*replicas.added], [*replicas.removed]]).encode()

    def decode(self, data):
        tally, *replicas = json.loads(data)
        return State(tally, Majorities(*map(frozenset, replicas)))


async def test_a_codec_carries_and_stores_what_is_not_storable(start, tmp_path):
    options = {"lattice": Tally(), "states": None, "codec": AsJson()}
    for key, expected in ("x", {"x": 1}), ("y", {"x": 1, "y": 1}):
        async with start("a", data=tmp_path, **options), start("p", **options) as p:
            assert (await p.propose({key: 1})).object == expected


async def test_a_product_of_every_kind_of_lattice_needs_no_codec(start):
    words, multiples, replicas = SetADT(str), LADT("Multiples", Multiples()), ConfigurationADT(A)
    objects = ProductADT(words, multiples)
    adt = ProductADT(objects, replicas)
    options = {"lattice": adt.lattice, "states": tuple[tuple[object, int], Majorities]}
    async with start("d", **options), start("p", **options) as p:
        shared = Reconfigurable(p, adt)
        async with start("a", **options):
            await shared.apply(adt.first(objects.both(words.add("w"), multiples.update(6))))
            await shared.apply(adt.second(replicas.change(lambda c: c.add("d").remove("a"))))
        assert await shared.apply(adt.both(objects.read(), replicas.members())) == (
            ({"w"}, 6),
            {"d"},
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"addresses": {}}, "no address is known for a"),
        ({"addresses": ["127.0.0.1:1"]}, "maps names"),
        ({"addresses": {"a": "nowhere"}}, "not an address"),
        ({"addresses": {"a": "127.0.0.1:0"}}, "fixed port"),
        ({"states": None}, "states=int"),
        ({"states": dict}, "not a type that can be stored.*codec="),
        ({"states": str}, "cannot encode the first state"),
        ({"codec": json}, "encode and decode"),
        ({"listen": "127.0.0.1:0"}, "where others reach"),
        ({"name": "a", "listen": "0.0.0.0:0"}, "set up TLS"),
    ],
)
async def test_a_mistake_is_refused_at_the_start(start, options, message):
    with pytest.raises(InvalidValue, match=message):
        async with start(**{"name": "p"} | options):
            pass


async def test_an_unfit_proposal_is_not_sent(start):
    async with start("a") as a:
        with pytest.raises(InvalidValue, match="no address is known for z"):
            await a.propose(3, A.add("z"))
        with pytest.raises(InvalidValue, match="cannot propose 'text'"):
            await a.propose("text")
        assert await a.propose(2) == State(2, A)


@pytest.mark.parametrize("options", [{"lattice": Max(int)}, {"first": WeightedVotes.of({"a": 1})}])
async def test_a_peer_with_other_classes_is_refused(start, options):
    async with start("a"), start("p", timeout=1, **options) as p:
        with pytest.raises(Unavailable, match="another lattice or configuration class"):
            await p.propose(2)


async def test_nodes_and_clusters_refuse_each_other(start, book, tmp_path):
    async with serve(book["a"], tmp_path), start("p", timeout=1) as p:
        with pytest.raises(Unavailable, match="a cluster's replica, not a node"):
            await p.propose(2)
    async with start("a"), connect([book["a"]]) as client:
        with pytest.raises(Unavailable, match="of a group, not a cluster's replica"):
            await client.members()


async def test_a_folder_of_someone_else_is_refused(start, book, tmp_path):
    ours, theirs = tmp_path / "node", tmp_path / "replica"
    async with start("a", data=ours) as a:
        await a.propose(2)
    async with serve(book["b"], theirs), connect([book["b"]]) as client:
        await client.init([book["b"]])
    for intruder, message in [
        (start("b", data=ours), "of the node 'a', not of 'b'"),
        (start("a", lattice=Max(int), data=ours), "holds .*Multiples"),
        (start("a", data=theirs), "of a cluster's replica"),
        (serve(book["b"], ours), "the state of a node"),
    ]:
        with pytest.raises(StorageError, match=message):
            async with AsyncExitStack() as stack:
                await stack.enter_async_context(intruder)


@pytest.mark.parametrize("flaw", ["no states", "wrong bytes", "no address"])
async def test_a_malformed_envelope_closes_only_its_connection(start, book, flaw):
    async with start("a") as a, dial(book["a"]) as peer:
        good = a._submit.__self__._driver.state._parts.envelope
        states = {"no states": (), "wrong bytes": ([b"\xff", b""],) * 2}.get(flaw, good.states)
        addresses = (("z", "nowhere"),) if flaw == "no address" else ()
        with pytest.raises(ProtocolError, match="cannot be merged"):
            await peer.ask(Envelope((1, 1), False, "x", good.description, states, addresses, ()))
        assert (await a.propose(2)).object == 2
