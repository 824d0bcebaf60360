"""Checks that a transport does what the state machines rely on.

Write a `Harness` for the transport, and `await check_transport(harness)` under its own event loop.
The checks need no test framework, and use nothing but the harness and the clients that it makes.
"""

from collections.abc import Awaitable, Callable, Iterable, Sequence, Set
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from itertools import pairwise
from typing import Final, Protocol

from rla.core import Flag, InvalidValue, RlaError, SetOf, TypeMismatch, Unavailable
from rla.core.cluster.protocol.calls import AwaitChange, Constant, NewToken, Poll, Query, Update
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.codec import limits
from rla.core.lattices.storable import decode_state, encode_state
from rla.core.machine.address import listed
from rla.transports.client import Client

__all__ = ["CHECKS", "Harness", "Nonconformance", "check_transport"]


class Nonconformance(RlaError, AssertionError):
    """A transport failed a check. The message names the check, and the rule that it tries."""


class Harness(Protocol):
    """How the checks run a transport's replicas, clients and tasks."""

    async def start_replica(self) -> str:
        """Start a replica on an empty disk, and give its address once it can be reached."""
        ...

    async def stop_replica(self, address: str, /) -> None:
        """Stop a running replica as abruptly as can be: what is not yet on disk should be lost."""
        ...

    async def restart_replica(self, address: str, /) -> None:
        """Start a stopped replica again, at its address and on its disk."""
        ...

    def connect(
        self, addresses: Sequence[str], /, *, timeout: float | None
    ) -> AbstractAsyncContextManager[Client]:
        """A new client, with these arguments for `ClientState.start`."""
        ...

    async def gather(self, *work: Awaitable[object]) -> object:
        """Run all of `work` at once, until all are done or one raises."""
        ...

    async def cancel_after(self, seconds: float, work: Awaitable[object], /) -> None:
        """Run `work`. If it is not done after `seconds`, cancel it and return."""
        ...

    async def sleep(self, seconds: float, /) -> None:
        """Wait, on the clock that the transport's timers use."""
        ...


class _Trial:
    """The replicas and clients of one check."""

    def __init__(self, harness: Harness) -> None:
        self.harness = harness
        self.running: list[str] = []
        self.clients = AsyncExitStack()

    async def blank(self, count: int) -> list[str]:
        for _ in range(count):
            self.running.append(await self.harness.start_replica())
        return self.running[-count:]

    async def cluster(self, count: int) -> list[str]:
        addresses = await self.blank(count)
        async with self.harness.connect(addresses, timeout=None) as founder:
            await founder.init(addresses)
        return addresses

    async def client(self, *seeds: str, timeout: float | None = None) -> Client:
        return await self.clients.enter_async_context(self.harness.connect(seeds, timeout=timeout))

    async def stop(self, *addresses: str) -> None:
        for address in addresses:
            self.running.remove(address)
            await self.harness.stop_replica(address)

    async def restart(self, address: str) -> None:
        await self.harness.restart_replica(address)
        self.running.append(address)


_SETS: Final = SetOf(str)
_TYPE: Final = ObjectType.of("Conformance", _SETS)


async def _add(client: Client, name: str, *elements: str) -> None:
    await client.submit(Update(name, _TYPE, Constant(encode_state(_SETS, {*elements}))))


async def _read(client: Client, name: str) -> Set[str]:
    return decode_state(_SETS, (await client.submit(Query(name, _TYPE))).state)


def _require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise Nonconformance(otherwise)


async def _raises(expected: type[RlaError], work: Awaitable[object]) -> None:
    try:
        await work
    except expected:
        return
    raise Nonconformance(f"a call returned where it should raise {expected.__name__}")


async def _concurrent_calls(trial: _Trial) -> None:
    addresses = await trial.cluster(3)
    clients = [await trial.client(address) for address in addresses[:2]]
    reads: list[Set[str]] = []

    async def work(writer: Client, reader: Client, me: str) -> None:
        await _add(writer, me, me)
        _require(await _read(reader, me) == {me}, "a read gave another object's state")
        await _add(writer, "shared", me)
        reads.append(seen := await _read(reader, "shared"))
        _require(me in seen, "a read missed an update that had returned")

    await trial.harness.gather(*(work(clients[n % 2], clients[~n % 2], f"{n}") for n in range(40)))
    ordered = all(a <= b for a, b in pairwise(sorted(reads, key=len)))
    _require(ordered, "of two reads, neither includes the other")


async def _errors(trial: _Trial) -> None:
    client = await trial.client(*await trial.cluster(1))
    await _add(client, "set", "a")
    await _raises(TypeMismatch, client.submit(Query("set", ObjectType.of("Conformance", Flag()))))
    _require(await _read(client, "set") == {"a"}, "the client is unusable after an error")


async def _entropy(trial: _Trial) -> None:
    addresses = await trial.cluster(1)
    tokens = {await (await trial.client(*addresses)).submit(NewToken()) for _ in range(3)}
    _require(len(tokens) == 3, "two clients have the same identity")


async def _large_messages(trial: _Trial) -> None:
    addresses = await trial.cluster(1)
    elements = {letter * limits.MIB for letter in "abc"}
    await _add(await trial.client(*addresses), "large", *elements)
    _require(await _read(await trial.client(*addresses), "large") == elements, "the data changed")


async def _dead_minority(trial: _Trial) -> None:
    addresses = await trial.cluster(3)
    client = await trial.client(*addresses)
    for address in addresses:
        await trial.stop(address)
        await _add(client, "set", address)
        await trial.restart(address)
    _require(await _read(client, "set") == {*addresses}, "an acknowledged update is gone")


async def _durability(trial: _Trial) -> None:
    # With one replica, nothing can make up for what it forgets.
    [address] = await trial.cluster(1)
    written: set[str] = set()
    for crash in range(12):
        async with trial.harness.connect([address], timeout=None) as client:
            _require(await _read(client, "set") == written, "an acknowledged update is gone")
            for element in (f"{crash}a", f"{crash}b"):
                await _add(client, "set", element)
                written.add(element)
            await trial.stop(address)
        await trial.restart(address)


async def _timeouts(trial: _Trial) -> None:
    addresses = await trial.cluster(3)
    await trial.stop(*addresses[1:])
    await _raises(Unavailable, _add(await trial.client(*addresses, timeout=0.2), "set", "a"))


async def _reconnection(trial: _Trial) -> None:
    [address] = await trial.cluster(1)
    client = await trial.client(address)
    await _add(client, "set", "before")
    await trial.stop(address)

    async def come_back() -> None:
        await trial.harness.sleep(0.25)
        await trial.restart(address)

    await trial.harness.gather(_add(client, "set", "during"), come_back())
    _require(await _read(client, "set") == {"before", "during"}, "an acknowledged update is gone")


async def _disconnection(trial: _Trial) -> None:
    addresses = await trial.cluster(3)
    await trial.stop(gone := addresses.pop())
    found = await (await trial.client(*addresses)).submit(Poll((gone,)))
    _require(isinstance(found[gone], str), "a stopped replica answered")
    _require(found[gone] != "no answer", "the client was never told why")


async def _cancellation(trial: _Trial) -> None:
    [address] = await trial.cluster(1)
    await trial.stop(address)
    client = await trial.client(address)
    await trial.harness.cancel_after(0.05, _add(client, "set", "cancelled"))
    await trial.restart(address)
    await _add(client, "set", "wanted")
    # The client had not found the cluster, so it had sent nothing, and the outcome is known.
    _require(await _read(client, "set") == {"wanted"}, "a cancelled call was sent afterwards")


async def _notifications(trial: _Trial) -> None:
    addresses = await trial.cluster(3)
    watcher, writer = await trial.client(*addresses), await trial.client(*addresses)

    async def watch() -> None:
        await watcher.submit(AwaitChange("set"))

    async def write() -> None:
        await trial.harness.sleep(0.1)
        await _add(writer, "set", "a")

    await trial.harness.gather(watch(), write())
    _require(await _read(watcher, "set") == {"a"}, "a read missed an update that had returned")


async def _repair(trial: _Trial) -> None:
    *others, away = await trial.cluster(3)
    await trial.stop(away)
    async with trial.harness.connect(others, timeout=None) as writer:
        await _add(writer, "set", "a")
    await trial.harness.sleep(0.2)  # so that none of the writer's requests is still on its way
    await trial.restart(away)
    observer = await trial.client(*others)
    while True:
        status = (await observer.submit(Poll((away,))))[away]
        if not isinstance(status, str) and status.objects:
            return
        await trial.harness.sleep(0.2)


async def _reconfiguration(trial: _Trial) -> None:
    old, new = await trial.cluster(3), await trial.blank(3)
    client = await trial.client(old[0])
    elements = {f"{n}" for n in range(20)}

    async def write() -> None:
        for element in sorted(elements):
            await _add(client, "set", element)

    operator = await trial.client(old[1])
    await trial.harness.gather(write(), operator.reconfigure(add=new, remove=old))
    members = {member.address for member in await client.members()}
    _require(members == {*new}, f"the members are {sorted(members)}, not {sorted(new)}")
    await trial.stop(*old, new[0])
    for reader in (client, await trial.client(new[1])):
        _require(await _read(reader, "set") == elements, "an acknowledged update is gone")


_RULES: Final[dict[str, tuple[Callable[[_Trial], Awaitable[None]], str]]] = {
    "concurrent_calls": (_concurrent_calls, "each Return goes to the call with its number"),
    "errors": (_errors, "a Return with an error raises it"),
    "entropy": (_entropy, "every start has fresh entropy"),
    "large_messages": (_large_messages, "a message of any size arrives whole"),
    "dead_minority": (_dead_minority, "no Send waits for a peer, and a lost one is dialled again"),
    "durability": (_durability, "Synced comes only once a Store would survive a crash"),
    "timeouts": (_timeouts, "a client's timers go off, on the clock that Submitted uses"),
    "reconnection": (_reconnection, "a Send dials again once its connection has ended"),
    "disconnection": (_disconnection, "a connection that cannot be made gives Disconnected"),
    "cancellation": (_cancellation, "a cancelled call gives Cancelled, and harms no other"),
    "notifications": (_notifications, "a replica can send on a connection at any time"),
    "repair": (_repair, "a replica's timers go off, and it can dial other replicas"),
    "reconfiguration": (_reconfiguration, "a Send can go to an address never seen before"),
}

CHECKS: Final = tuple(_RULES)
"""The names of the checks, to run them as separate tests."""


async def check_transport(
    harness: Harness, checks: Iterable[str] = CHECKS, *, patience: float = 30.0
) -> None:
    """Run `checks`, each on replicas of its own. Raises Nonconformance for the first that fails,
    or that is not done after `patience` seconds."""
    names = listed(checks)
    if not names or not set(names).issubset(CHECKS):
        raise InvalidValue(f"name some of the checks {', '.join(CHECKS)}; not {list(names)}")
    for name in names:
        check, rule = _RULES[name]
        try:
            await _run(check, _Trial(harness), patience)
        except Exception as error:
            what = str(error) if isinstance(error, Nonconformance) else repr(error)
            raise Nonconformance(f"{name} failed: {what}. It checks that {rule}.") from error


async def _run(check: Callable[[_Trial], Awaitable[None]], trial: _Trial, patience: float) -> None:
    finished = False

    async def attempt() -> None:
        nonlocal finished
        async with trial.clients:
            await check(trial)
        finished = True

    try:
        await trial.harness.cancel_after(patience, attempt())
    finally:
        await trial.stop(*trial.running)
    _require(finished, f"it was not done after {patience:g} s")
