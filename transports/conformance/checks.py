"""One check for each rule of the contract between a transport and the state machines.

A check must pass on a correct transport however slow the machine is. So it waits for what has to
happen, and bounds a time only from below, or by comparison with another that it has measured.
"""

from collections.abc import Awaitable, Callable, Set
from itertools import combinations, pairwise
from typing import Final

from rla.core import Flag, RlaError, SetOf, TypeMismatch, Unavailable
from rla.core.cluster.protocol.calls import AwaitChange, Constant, Poll, Query, QueryOnce, Update
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.messages import Status
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.codec import limits
from rla.core.lattices.storable import decode_state, encode_state
from rla.core.view import View
from rla.transports.client import Client
from rla.transports.conformance.harness import Testbed
from rla.transports.conformance.stopwatch import insistent, laps


class Nonconformance(RlaError, AssertionError):
    """A transport failed a check. The message names the check, and the rule that it tries."""


_SETS: Final = SetOf(str)
_TYPE: Final = ObjectType.of("Conformance", _SETS)

_SLACK: Final = 0.02  # by this many seconds a timer may seem early, since some clocks are coarse
_NO_ANSWER: Final = "no answer"  # what a `Poll` gives for an address that gave no `Disconnected`


async def _add(client: Client, name: str, *elements: str) -> None:
    await client.submit(Update(name, _TYPE, Constant(encode_state(_SETS, {*elements}))))


async def _read(client: Client, name: str) -> Set[str]:
    return decode_state(_SETS, (await client.submit(Query(name, _TYPE))).state)


async def _poll(client: Client, address: str, telling: ClusterView | None = None) -> Status | str:
    return (await client.submit(Poll((address,), view=telling)))[address]


async def _status(client: Client, address: str, telling: ClusterView | None = None) -> Status:
    while isinstance(status := await _poll(client, address, telling), str):
        pass  # the failure of an earlier connection
    return status


async def _now(client: Client) -> float:
    return (await client.submit(laps())).began


def _require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise Nonconformance(otherwise)


async def _raises(expected: type[RlaError], work: Awaitable[object]) -> None:
    try:
        await work
    except expected:
        return
    raise Nonconformance(f"a call returned where it should raise {expected.__name__}")


async def _timers(bed: Testbed) -> None:
    client = await bed.client(*await bed.blank(1))

    async def sleep() -> None:
        await client.submit(laps(0.06, 0.04, 0.02))
        await client.submit(laps(0.01))  # counts on any of those that is still to go off

    _require(
        await bed.is_done_within(bed.patience / 2, sleep()),
        "of three timers with one name, not all went off: one replaced another, or was dropped",
    )


async def _clock(bed: Testbed) -> None:
    client, sleeps = await bed.client(*await bed.blank(1)), (0.05, 0.12)
    timed = await client.submit(laps(*sleeps))
    after = await _now(client)
    began, ended = timed.began, timed.ends[-1]
    two_clocks = (
        f"Submitted and Elapsed are on different clocks: a call was submitted at {began:.3f}, "
        f"its timer of {sleeps[-1]} s elapsed at {ended:.3f}, and the next call came at {after:.3f}"
    )
    _require(began <= ended <= after + _SLACK, two_clocks)
    _require(
        after - began <= 2 * bed.patience,
        f"the clock does not count seconds: {sleeps[-1]} s took {after - began:g} on it",
    )
    _require(
        after - began >= sleeps[-1] - _SLACK,
        f"a timer went off early or twice: {sleeps[-1]} s took {after - began:.3f} s",
    )
    is_late_enough = (end - began >= s - _SLACK for end, s in zip(timed.ends, sleeps, strict=True))
    _require(all(is_late_enough), f"a timer went off early, or else {two_clocks}")
    await bed.harness.sleep(0.05)
    _require(await _now(client) - after >= 0.05 - _SLACK, "Submitted has a time that is long past")


async def _concurrent_calls(bed: Testbed) -> None:
    addresses = await bed.cluster(3)
    clients = [await bed.client(address) for address in addresses[:2]]
    reads: list[Set[str]] = []

    async def work(writer: Client, reader: Client, me: str) -> None:
        await _add(writer, me, me)
        _require(await _read(reader, me) == {me}, "a read gave another object's state")
        await _add(writer, "shared", me)
        reads.append(seen := await _read(reader, "shared"))
        _require(me in seen, "a read missed an update that had returned")

    await bed.harness.gather(*(work(clients[n % 2], clients[~n % 2], f"{n}") for n in range(40)))
    ordered = all(a <= b for a, b in pairwise(sorted(reads, key=len)))
    _require(ordered, "of two reads, neither includes the other")
    numbers = {(await clients[0].submit(laps())).number for _ in range(3)}
    _require(len(numbers) == 3, "a call was given the number of an earlier one")


async def _errors(bed: Testbed) -> None:
    client = await bed.client(*await bed.cluster(1))
    await _add(client, "set", "a")
    await _raises(TypeMismatch, client.submit(Query("set", ObjectType.of("Conformance", Flag()))))
    _require(await _read(client, "set") == {"a"}, "the client is unusable after an error")


async def _entropy(bed: Testbed) -> None:
    """A client's identity shows the upper 72 bits of its entropy, and its rounds count up from the
    lower 56. The number of a replica's run ends in 32 bits of its own."""
    first, second = await bed.blank(2)
    identities, rounds = [], []
    for _ in range(3):
        async with bed.harness.connect([first], timeout=None) as client:
            identities.append((await client.submit(laps())).identity)
            rounds.append((await _status(client, first)).round)
    _require(len(set(identities)) == 3, "two clients were started with the same entropy")
    are_apart = all(abs(a - b) > 1000 for a, b in combinations(rounds, 2))
    _require(
        are_apart and max(identities).bit_length() > 56,
        "a client's entropy has fewer than 128 random bits",
    )

    async def entropy_of(address: str) -> int:
        async with bed.harness.connect([address], timeout=None) as client:
            return (await _status(client, address)).mark.run % (1 << 32)

    before = await entropy_of(first)
    _require(
        before != await entropy_of(second),
        "two replicas were started with the same entropy, or with fewer than 128 random bits",
    )
    await bed.stop(first)
    await bed.restart(first)
    _require(before != await entropy_of(first), "a replica was restarted with its old entropy")


async def _large_messages(bed: Testbed) -> None:
    addresses = await bed.cluster(1)
    elements = {letter * limits.MIB for letter in "abc"}
    await _add(await bed.client(*addresses), "large", *elements)
    _require(await _read(await bed.client(*addresses), "large") == elements, "the data changed")


async def _dead_minority(bed: Testbed) -> None:
    addresses = await bed.cluster(3)
    client = await bed.client(*addresses)
    for address in addresses:
        await bed.stop(address)
        await _add(client, "set", address)
        await bed.restart(address)
    _require(await _read(client, "set") == {*addresses}, "an acknowledged update is gone")


async def _durability(bed: Testbed) -> None:
    # With one replica, nothing can make up for what it forgets.
    [address] = await bed.cluster(1)
    written: set[str] = set()
    for crash in range(12):
        async with bed.harness.connect([address], timeout=None) as client:
            _require(await _read(client, "set") == written, "an acknowledged update is gone")
            for element in (f"{crash}a", f"{crash}b"):
                await _add(client, "set", element)
                written.add(element)
            await bed.stop(address)
        await bed.restart(address)
    # Several clients at once make stores that wait for the disk together.
    clients = {f"{n}": await bed.client(address) for n in range(4)}
    await bed.harness.gather(*(_read(client, "set") for client in clients.values()))
    await bed.harness.gather(*(_add(client, "set", n) for n, client in clients.items()))
    await bed.stop(address)
    await bed.restart(address)
    _require(
        await _read(await bed.client(address), "set") == {*written, *clients},
        "of stores that waited together, one was written out of order or reported Synced too soon",
    )


async def _timeouts(bed: Testbed) -> None:
    addresses = await bed.cluster(3)
    await bed.stop(*addresses[1:])
    await _raises(Unavailable, _add(await bed.client(*addresses, timeout=0.2), "set", "a"))


async def _reconnection(bed: Testbed) -> None:
    [address] = await bed.cluster(1)
    client = await bed.client(address)
    await _add(client, "set", "before")
    await bed.stop(address)

    async def come_back() -> None:
        await bed.harness.sleep(0.25)
        await bed.restart(address)

    await bed.harness.gather(_add(client, "set", "during"), come_back())
    _require(await _read(client, "set") == {"before", "during"}, "an acknowledged update is gone")


async def _disconnection(bed: Testbed) -> None:
    *others, gone = await bed.cluster(3)
    await bed.stop(gone)
    client = await bed.client(*others)
    began = await _now(client)
    found = await _poll(client, gone)
    _require(isinstance(found, str), "a stopped replica answered")
    _require(found != _NO_ANSWER, "a client dialled a stopped replica, and got no Disconnected")
    await _add(client, "set", "a")
    usual = await _now(client) - began
    # A replica that starts serves nobody until each peer has answered or proved to be down, or else
    # for a second. One quick start shows that it was told; a slow one may be the machine's doing.
    for _ in range(5):
        await bed.stop(others[0])
        await bed.restart(others[0])
        async with bed.harness.connect(others, timeout=None) as reader:
            began = await _now(reader)
            await _read(reader, "set")
            if await _now(reader) - began < usual + 0.5:
                return
    raise Nonconformance("a replica dialled a stopped replica, and got no Disconnected")


async def _protocol_errors(bed: Testbed) -> None:
    """Each of two replicas is told, while the other is down, that the other was removed. Together
    their views have no members, so whoever has one of them refuses a message with the other."""
    first, second = await bed.cluster(2)
    await bed.stop(second)
    async with bed.harness.connect([first], timeout=None) as teller:
        status = await _status(teller, first)
        assert status.view
        both = status.view.committed
        only_first = View(both.changed({}, both.members - {status.replica}, {}))
        only_second = View(both.changed({}, {status.replica}, {}))
        await _status(teller, first, only_first)
    await _status(of_first := await bed.client(first), first)
    await bed.stop(first)
    await bed.harness.sleep(0.2)  # so that no news of the first view is still on its way
    await bed.restart(second)
    await _status(of_second := await bed.client(second), second, only_second)

    async def check_refusal(who: str, client: Client, telling: ClusterView | None) -> None:
        found = await _poll(client, second, telling)
        _require(isinstance(found, str), f"a {who} lost its state after a ProtocolError")
        _require(
            await bed.is_done_within(bed.patience / 2, _status(of_second, second)),
            f"a ProtocolError in a {who} stopped the replica from answering",
        )
        _require(
            found != _NO_ANSWER,
            f"a {who} did not close the connection after a ProtocolError, or else a connection "
            "that had been open ended with no Disconnected",
        )

    await check_refusal("client", of_first, None)
    await check_refusal("replica", of_second, only_first)


async def _cancellation(bed: Testbed) -> None:
    [address] = await bed.cluster(1)
    await bed.stop(address)
    client = await bed.client(address)
    await bed.harness.cancel_after(0.05, _add(client, "set", "cancelled"))
    await bed.restart(address)
    await _add(client, "set", "wanted")
    # The client had not found the cluster, so it had sent nothing, and the outcome is known.
    _require(await _read(client, "set") == {"wanted"}, "a cancelled call was sent afterwards")
    await _call_once_cancelled(bed, client)


async def _call_once_cancelled(bed: Testbed, client: Client) -> None:
    arrivals: list[None] = []

    async def hold() -> None:
        try:
            await bed.harness.sleep(bed.patience)
        finally:
            await client.submit(insistent(lambda: arrivals.append(None)))

    async def arrival() -> None:
        while not arrivals:
            await bed.harness.sleep(0.01)

    before = await client.submit(laps())
    await bed.harness.cancel_after(0.02, hold())
    after = await client.submit(laps())
    # A call that has no number may never have reached the transport: a harness that relays calls
    # to another thread can lose it on the way.
    _require(
        after.number == before.number + 1 or await bed.is_done_within(bed.patience / 2, arrival()),
        "a task that was already cancelled made a call, which gave no Submitted and no Cancelled",
    )


async def _notifications(bed: Testbed) -> None:
    addresses = await bed.cluster(3)
    watcher, writer = await bed.client(*addresses), await bed.client(*addresses)

    async def watch() -> None:
        await watcher.submit(AwaitChange("set"))

    async def write() -> None:
        await bed.harness.sleep(0.1)
        await _add(writer, "set", "a")

    await bed.harness.gather(watch(), write())
    _require(await _read(watcher, "set") == {"a"}, "a read missed an update that had returned")


async def _repair(bed: Testbed) -> None:
    *others, away = await bed.cluster(3)
    await bed.stop(away)
    observer = await bed.client(*others)
    began = await _now(observer)
    async with bed.harness.connect(others, timeout=None) as writer:
        await _add(writer, "set", "a")
    await bed.harness.sleep(0.2)  # so that none of the writer's requests is still on its way
    await bed.restart(away)
    while not (await _status(observer, away)).objects:
        await bed.harness.sleep(0.2)
    # Leases go by the ages that replicas give, so a replica's clock must not run fast.
    while not (age := (await observer.submit(QueryOnce("set", _TYPE))).age):
        await bed.harness.sleep(0.1)
    passed = await _now(observer) - began
    _require(
        age <= 1.5 * passed,
        f"a replica's clock does not count seconds: {passed:.1f} s took {age:.1f} on it",
    )


async def _reconfiguration(bed: Testbed) -> None:
    old, new = await bed.cluster(3), await bed.blank(3)
    client = await bed.client(old[0])
    elements = {f"{n}" for n in range(20)}

    async def write() -> None:
        for element in sorted(elements):
            await _add(client, "set", element)

    operator = await bed.client(old[1])
    await bed.harness.gather(write(), operator.reconfigure(add=new, remove=old))
    members = {member.address for member in await client.members()}
    _require(members == {*new}, f"the members are {sorted(members)}, not {sorted(new)}")
    await bed.stop(*old, new[0])
    for reader in (client, await bed.client(new[1])):
        _require(await _read(reader, "set") == elements, "an acknowledged update is gone")


RULES: Final[dict[str, tuple[Callable[[Testbed], Awaitable[None]], str]]] = {
    "timers": (_timers, "every SetTimer gives an Elapsed, although timers of one name overlap"),
    "clock": (_clock, "a timer waits its delay, in seconds, on the clock that Submitted uses"),
    "concurrent_calls": (_concurrent_calls, "each message and each Return reaches its addressee"),
    "errors": (_errors, "a Return with an error raises it"),
    "entropy": (_entropy, "every start has 128 fresh random bits"),
    "large_messages": (_large_messages, "a message of any size arrives whole"),
    "dead_minority": (_dead_minority, "no Send waits for a peer, and a lost one is dialled again"),
    "durability": (_durability, "stores are written in order, and Synced only once durable"),
    "timeouts": (_timeouts, "a client's timers go off, on the clock that Submitted uses"),
    "reconnection": (_reconnection, "a Send dials again once its connection has ended"),
    "disconnection": (_disconnection, "a connection that cannot be made gives Disconnected"),
    "protocol_errors": (_protocol_errors, "a ProtocolError closes one connection, and only that"),
    "cancellation": (_cancellation, "a cancelled call gives Cancelled, and harms no other"),
    "notifications": (_notifications, "a replica can send on a connection at any time"),
    "repair": (_repair, "a replica's timers go off on a true clock, and it can dial its peers"),
    "reconfiguration": (_reconfiguration, "a Send can go to an address never seen before"),
}
