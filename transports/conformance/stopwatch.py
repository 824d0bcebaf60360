"""A routine that runs inside a client, and reports what the transport has told that client."""

from collections.abc import Callable
from typing import NamedTuple, cast

from attrs import evolve

from rla.core.cluster import Call, Return
from rla.core.cluster.protocol.routines import Delegate, Host, Routine, Sleep
from rla.core.frozen import frozen


class Laps(NamedTuple):
    identity: int  # of the client: the upper bits of its entropy
    number: int  # that the transport gave the call
    began: float  # the `now` of its `Submitted`
    ends: tuple[float, ...] = ()  # the `now` of the `Elapsed` that ended each sleep, in turn


def laps(*sleeps: float) -> Call[Laps]:
    """Begins all of `sleeps` in one step, and returns when the last has ended.

    A client sets a timer only for a sleep that ends before all others. So shorter and shorter
    sleeps give timers that overlap, and longer and longer ones give one timer after another.
    """
    return Delegate("stopwatch", object(), _Stopwatch, sleeps)


def insistent(on_arrival: Callable[[], object]) -> Call[Laps]:
    """A call that is made even if it is cancelled first, as the release of a lock is."""

    def start() -> Routine:
        on_arrival()
        return _Stopwatch()

    return Delegate("stopwatch", object(), start, (), insistent=True)


@frozen
class _Stopwatch:
    """Serves one call."""

    laps: Laps | None = None  # None while it has no call
    sleeps: int = 0

    @property
    def idle_bytes(self) -> int | None:
        return None if self.laps else 0

    def asked(self, number: int, request: object, host: Host, /) -> Routine:
        sleeps = cast(tuple[float, ...], request)
        for seconds in sleeps:
            host.call(Sleep(seconds))
        return _Stopwatch(Laps(host.identity, number, host.now), len(sleeps))

    def answered(self, result: Return, host: Host, /) -> Routine:
        assert self.laps
        return evolve(self, laps=self.laps._replace(ends=(*self.laps.ends, host.now)))

    def cancelled(self, number: int, /) -> Routine:
        return self

    def proceed(self, host: Host, /) -> Routine:
        if self.laps and len(self.laps.ends) == self.sleeps:
            host.reply(Return(self.laps.number, self.laps))
            return _Stopwatch()
        return self
