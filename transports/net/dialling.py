"""From "host:port" to a TCP connection, with whichever of the host's addresses accepts first."""

from collections.abc import Callable
from typing import Final

from rla.core.cluster import split_address
from rla.transports.net.liveness import Timings
from rla.transports.net.loop import Channel, Loop
from rla.transports.net.resolver import Resolved, Resolver

_HEAD_START_SECONDS: Final = 0.25  # of each IP address over the next, as in RFC 8305


class Dial:
    """Calls `done` once, unless it is cancelled first."""

    def __init__(
        self,
        loop: Loop,
        resolver: Resolver,
        address: str,
        timings: Timings,
        done: Callable[[Channel | OSError], None],
    ) -> None:
        self._loop, self._timings, self._done = loop, timings, done
        host, self._port = split_address(address)
        self._untried: list[str] = []
        self._attempts: list[Channel] = []
        self._first_error: OSError | None = None
        self._waiting = resolver.resolve(host, timings, self._resolved)

    def cancel(self) -> None:
        self._waiting.cancel()
        while self._attempts:
            self._attempts.pop().close()

    def _resolved(self, found: Resolved) -> None:
        if isinstance(found, OSError):
            self._done(found)
        else:
            self._untried = found[::-1]
            self._try_next()

    def _try_next(self) -> None:
        def ended(error: OSError | None) -> None:
            self._attempts.remove(channel)
            self._first_error = self._first_error or error
            if error is None:
                self.cancel()
                self._done(channel)
            elif self._untried:
                self._try_next()
            elif not self._attempts:
                self._give_up()

        channel = self._loop.dial(self._untried.pop(), self._port, ended)
        self._attempts.append(channel)
        self._waiting.cancel()
        if self._untried:
            self._waiting = self._loop.later(_HEAD_START_SECONDS, self._try_next)
        else:
            self._waiting = self._loop.later(self._timings.handshake, self._give_up)

    def _give_up(self) -> None:
        self.cancel()
        self._done(self._first_error or TimeoutError())
