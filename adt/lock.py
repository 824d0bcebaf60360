"""Locks and elections: a compare-and-set register of a `Tenure`, and a `Lease` that renews it."""

import math
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, suppress
from datetime import timedelta
from types import TracebackType
from typing import TypeVar, overload

from rla.adt.cas import encoded
from rla.adt.consensus.acquiring import acquire
from rla.adt.consensus.lease import AwaitEnd, Check, Lease, Leave, client_of
from rla.adt.consensus.observing import Holders, Observer
from rla.adt.consensus.tenure import Tenure
from rla.adt.guard import guard
from rla.adt.handle import Handle
from rla.adt.remote import Remote
from rla.adt.ttls import seconds_in
from rla.core import Caller, InvalidValue, LeaseLost, RlaError, TimedOut, Unavailable
from rla.core.cluster.consensus.types import register_type
from rla.core.cluster.protocol.calls import NewToken
from rla.core.codec.codec import Codec
from rla.core.codec.evolvable import value_codec
from rla.core.codec.hints import ValueType
from rla.core.codec.notation import spell
from rla.core.lattices.encoded import EncodedState

T = TypeVar("T")

_TTLS = 0.1, 365 * 86400.0


class Held:
    """One holder's lease on a lock, which renews itself until it is released or lost."""

    def __init__(
        self, client: Caller, lease: Lease, token: int, vacate: Callable[[], None]
    ) -> None:
        self._client, self._lease, self._token = client, lease, token
        self._is_released, self._vacate = False, vacate
        guard(self, client)

    @property
    def token(self) -> int:
        """The fencing token: greater than that of every earlier holder of this name."""
        return self._token

    async def check(self) -> None:
        """Raise LeaseLost unless the lease is sure to hold at this instant. It sends nothing."""
        if not await self._client.submit(self._lease.request(Check())):
            raise self._lost()

    async def wait_lost(self) -> None:
        """Return once the lease is no longer sure to hold, or has been released."""
        with suppress(Unavailable):  # the client was closed, and so renews nothing
            await self._client.submit(self._lease.request(AwaitEnd()))

    async def release(self) -> None:
        """Give the lock up, as `lock.release()` does. Within an `async with`, it leaves nothing
        for the end of the block to do, but the block keeps its handle occupied until then."""
        if self._is_released:
            raise InvalidValue(f"the lease on {self._lease.name!r} has already been released")
        self._is_released = True
        self._vacate()
        if not await self._client.submit(self._lease.request(Leave(waits=True))):
            raise self._lost()

    def _lost(self) -> LeaseLost:
        return LeaseLost(
            f"the lease on {self._lease.name!r} with token {self._token} has ended: it was not "
            "renewed in time, or was released, or the name was deleted"
        )

    def __repr__(self) -> str:
        return f"<Held {self._lease.name!r}, token {self._token}>"


class _Contender(AbstractAsyncContextManager[Held]):
    def __init__(self, remote: Remote, mine: Tenure, timeout: float = math.inf) -> None:
        self._remote, self._mine, self._timeout = remote, mine, timeout
        self._held: Held | None = None

    async def __aenter__(self) -> Held:
        if not (held := await self._acquire(self._timeout, vacate=lambda: None)):
            raise TimedOut(f"others led {self._remote.name!r} for all of {self._timeout:g} s")
        return held

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        """Raises LeaseLost if the lease did not last, unless the block raised something itself."""
        try:
            await self._release()
        except RlaError:
            if error is None:
                raise

    async def _acquire(self, timeout: float, vacate: Callable[[], None]) -> Held | None:
        if earlier := self._held:  # in a forked child it may be the parent's, and never be released
            me = client_of(await self._remote.client.submit(NewToken()))
            if self._held is earlier and client_of(earlier._lease.holder) != me:
                self._held = None
        # Tasks may share a handle. If one has lost its lease, the next waits for it to leave.
        won = await acquire(self._remote, self._mine, timeout, lambda: self._held is None)
        held = won and Held(self._remote.client, *won, vacate)
        self._held = held or self._held
        return held

    async def _release(self) -> None:
        held, self._held = self._held, None
        if held is None:
            raise InvalidValue(f"{self._remote.name!r} was not acquired through this handle")
        if not held._is_released:
            await held.release()

    def _vacate(self) -> None:
        self._held = None


class Lock(_Contender):
    """Mutual exclusion between processes, by a lease of `ttl` seconds that renews itself.

    It is not reentrant. A holder that is paused can act after its lease has ended, so give
    `held.token` to whatever the lock protects, and have that refuse a token below one it has seen.
    """

    def __init__(self, client: Caller, name: str, ttl: float | timedelta = 10) -> None:
        super().__init__(Remote(client, name, register_type("Lock")), _tenure(ttl))
        guard(self, client)

    @overload
    async def acquire(self, timeout: None = None) -> Held: ...

    @overload
    async def acquire(self, timeout: float) -> Held | None: ...

    async def acquire(self, timeout: float | None = None) -> Held | None:
        """Wait for the lock. Gives None if others have had it for `timeout` seconds, which may be
        0. If this is cancelled or raises, nothing is left held.

        It also waits for the last holder through this handle to call `release`, even if that one's
        lease was lost.
        """
        return await self._acquire(_patience(timeout), self._vacate)

    async def release(self) -> None:
        """Give the lock up. Raises LeaseLost if the lease did not last until now."""
        await self._release()

    def __repr__(self) -> str:
        return f"<Lock {self._remote.name!r}>"


class Election(Handle[T | None]):
    """A lock whose holder, the leader, publishes a value that others can read and watch."""

    __slots__ = ("_mine", "_values")

    def __init__(
        self, client: Caller, name: str, values: ValueType[T], ttl: float | timedelta = 10
    ) -> None:
        self._values: Codec[T] = value_codec(values)
        self._mine = _tenure(ttl)
        super().__init__(client, name, register_type(spell("Election", self._values.notation)))

    def campaign(self, value: T, timeout: float | None = None) -> AbstractAsyncContextManager[Held]:
        """For `async with`: wait to become the leader, and resign at the end of the block. Raises
        TimedOut if others have led for `timeout` seconds, which may be 0."""
        mine = self._mine._replace(value=(encoded(self._values, value),))
        return _Contender(self._remote, mine, _patience(timeout))

    async def leader(self) -> T | None:
        """The leader's value, or None if there is no leader or its lease has run out."""
        return self._published(await Observer(self._remote).find_holder())

    def watch(self, *, stale_after: float | None = None) -> AsyncIterator[T | None]:
        """What `leader` gives now, and again whenever the leader changes, as for other objects."""
        return Holders(self._remote, self._published, stale_after)

    def _published(self, leader: Tenure | None) -> T | None:
        return self._show(leader.value[0] if leader else None)

    def _show(self, state: EncodedState) -> T | None:
        return self._values.decode(state) if type(state) is bytes else None


def _patience(timeout: float | None) -> float:
    is_number = isinstance(timeout, int | float) and type(timeout) is not bool
    if timeout is not None and not (is_number and timeout >= 0):
        raise InvalidValue(f"a timeout is a number of seconds or None, not {timeout!r}")
    return math.inf if timeout is None else timeout


def _tenure(ttl: float | timedelta) -> Tenure:
    if not _TTLS[0] <= seconds_in(ttl) <= _TTLS[1]:
        raise InvalidValue(f"a lease's ttl is from {_TTLS[0]} seconds to a year, not {ttl!r}")
    return Tenure(ttl_ms=math.ceil(1000 * seconds_in(ttl)))
