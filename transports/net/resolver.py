"""Host names to IP addresses, with a resolver that may be slow or down.

A look-up cannot be interrupted, so it is never abandoned and begun again. Each name has at most
one under way, which every client and replica in the process shares.
"""

import ipaddress
import os
import socket
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from itertools import chain, zip_longest
from typing import Final, TypeAlias

from rla.transports import unpatched
from rla.transports.net.liveness import Timings
from rla.transports.net.loop import Callback, Cancellable, Loop

Resolved: TypeAlias = list[str] | OSError
"""IP addresses in the order to try them, or why there are none."""

NameService: TypeAlias = Callable[[str], Iterable[tuple[object, ...]]]
"""Gives a host's socket addresses. It is called on a thread of its own."""


def system_name_service(host: str) -> Iterable[tuple[object, ...]]:
    look_up = unpatched.original("socket", "getaddrinfo")
    return [entry[4] for entry in look_up(host.encode(), 0, type=socket.SOCK_STREAM)]


class _Lookup:
    """One question to the resolver. Its `listeners` are called on its own thread."""

    def __init__(self) -> None:
        self.is_done = False
        self.result: Resolved = socket.gaierror(socket.EAI_AGAIN, "no answer from the resolver")
        self.listeners: set[Callback] = set()

    def run(self, service: NameService, host: str) -> None:
        try:
            result: Resolved = _in_order(service(host))
        except Exception as error:
            result = error if isinstance(error, OSError) else _failed(error)
        _UNDER_WAY.pop((service, host), None)
        self.result, self.is_done = result, True
        for listener in self.listeners.copy():
            listener()


_UNDER_WAY: Final[dict[tuple[NameService, str], _Lookup]] = {}
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_UNDER_WAY.clear)  # the child has not got their threads


def _begin(service: NameService, host: str) -> _Lookup:
    lookup = _UNDER_WAY.get((service, host))
    if lookup is None or lookup.is_done:
        lookup = _Lookup()
        # No pool's thread: a stuck look-up must neither use up the program's pool nor wait for it.
        run = partial(lookup.run, service, host)
        try:
            unpatched.start_thread(run, "rla look-up")
        except RuntimeError as error:
            lookup.result, lookup.is_done = _failed(error), True
        _UNDER_WAY[service, host] = lookup  # only now, lest Ctrl-C leave one here with no thread
    return lookup


class _Wait:
    """Calls `then` once, when a look-up ends or `seconds` have passed."""

    def __init__(self, loop: Loop, lookup: _Lookup, seconds: float, then: Callback) -> None:
        self._lookup = lookup
        self._then: Callback | None = then
        self._listener = partial(loop.from_thread, self._end)
        lookup.listeners.add(self._listener)
        self._timer = loop.later(0 if lookup.is_done else seconds, self._end)

    def cancel(self) -> None:
        self._then = None
        self._timer.cancel()
        self._lookup.listeners.discard(self._listener)

    def _end(self) -> None:
        if then := self._then:
            self.cancel()
            then()


class Resolver:
    """Asks anew for each connection, and falls back on the last good answer."""

    def __init__(self, loop: Loop, service: NameService = system_name_service) -> None:
        self._loop, self._service = loop, service
        self._known: dict[str, list[str]] = {}
        self._latest: dict[str, _Lookup] = {}

    def resolve(self, host: str, timings: Timings, done: Callable[[Resolved], None]) -> Cancellable:
        with suppress(ValueError):
            ipaddress.ip_address(host)
            return self._loop.later(0, lambda: done([host]))
        previous = self._latest.get(host)
        if previous:
            self._learn(host, previous)  # it may have ended after we stopped waiting for it
        lookup = self._latest[host] = _begin(self._service, host)

        def answer() -> None:
            self._learn(host, lookup)
            done(self._known.get(host, lookup.result))

        brief = 0 if lookup is previous else timings.fresh_lookup
        return _Wait(self._loop, lookup, brief if host in self._known else timings.lookup, answer)

    def _learn(self, host: str, lookup: _Lookup) -> None:
        match lookup.result:
            case list(addresses):
                self._known[host] = addresses
            case socket.gaierror(errno=socket.EAI_NONAME):  # an answer: the name is gone
                self._known.pop(host, None)
            case _:
                pass


def _in_order(endpoints: Iterable[tuple[object, ...]]) -> list[str]:
    """IPv4 and IPv6 take turns, so that one without a route does not hold up the other."""
    families: dict[int, list[str]] = {}
    for ip, *rest in endpoints:
        zone = f"%{rest[2]}" if len(rest) > 2 and rest[2] and "%" not in str(ip) else ""
        families.setdefault(len(rest), []).append(f"{ip}{zone}")
    if not families:
        raise socket.gaierror(socket.EAI_NONAME, "the name has no address")
    return [ip for ip in chain(*zip_longest(*families.values())) if ip]


def _failed(error: Exception) -> OSError:
    return OSError(f"the look-up failed: {error}")
