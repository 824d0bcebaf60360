"""Host names to IP addresses, with a resolver that may be slow or down.

A look-up cannot be interrupted, so it is never abandoned and begun again. Each name has at most
one under way in a trio run, which every client and replica there shares.
"""

import ipaddress
import socket
from contextlib import suppress
from functools import partial
from itertools import chain, zip_longest
from typing import Final

import trio

from rla.transports.liveness import Timings


class Lookup:
    """One question to the resolver."""

    def __init__(self) -> None:
        self.done = trio.Event()
        self.result: list[str] | OSError = _no_answer()


_UNDER_WAY: Final = trio.lowlevel.RunVar[dict[str, Lookup]]("rla look-ups")


class Resolver:
    """Asks anew for each connection, and falls back on the last good answer."""

    def __init__(self) -> None:
        self._known: dict[str, list[str]] = {}
        self._latest: dict[str, Lookup] = {}

    async def resolve(self, host: str, timings: Timings) -> list[str]:
        """The host's IP addresses, in the order to try them."""
        with suppress(ValueError):
            ipaddress.ip_address(host)
            return [host]
        previous = self._latest.get(host)
        if previous:
            self._learn(host, previous)  # it may have ended after we stopped waiting for it
        lookup = self._latest[host] = _begin(host)
        brief = 0 if lookup is previous else timings.fresh_lookup
        with trio.move_on_after(brief if host in self._known else timings.lookup):
            await lookup.done.wait()
        self._learn(host, lookup)
        found = self._known.get(host, lookup.result)
        if isinstance(found, OSError):
            raise type(found)(*found.args)  # a copy, since other tasks raise it too
        return found

    def _learn(self, host: str, lookup: Lookup) -> None:
        match lookup.result:
            case list(addresses):
                self._known[host] = addresses
            case socket.gaierror(errno=socket.EAI_NONAME):  # an answer: the name is gone
                self._known.pop(host, None)
            case _:
                pass


def _begin(host: str) -> Lookup:
    under_way = _UNDER_WAY.get({})
    _UNDER_WAY.set(under_way)
    if host not in under_way:
        under_way[host] = Lookup()
        trio.lowlevel.spawn_system_task(_look_up, host, under_way)
    return under_way[host]


async def _look_up(host: str, under_way: dict[str, Lookup]) -> None:
    lookup = under_way[host]
    try:
        lookup.result = await _ask(host)
    except OSError as error:
        lookup.result = error
    except Exception as error:  # one that left a system task would end the whole program
        lookup.result = OSError(f"the look-up failed: {error}")
    finally:
        del under_way[host]
        lookup.done.set()


async def _ask(host: str) -> list[str]:
    custom = trio.socket.set_custom_hostname_resolver(None)  # trio has no other way to read it
    trio.socket.set_custom_hostname_resolver(custom)
    if custom:
        entries = await trio.socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)
        return _in_order([entry[4] for entry in entries])
    # Its own limiter: a stuck look-up must neither use up the program's pool nor wait for it.
    found = await trio.to_thread.run_sync(
        partial(socket.getaddrinfo, host.encode(), 0, type=socket.SOCK_STREAM),
        abandon_on_cancel=True,
        limiter=trio.CapacityLimiter(1),
    )
    return _in_order([entry[4] for entry in found])


def _in_order(endpoints: list[tuple[object, ...]]) -> list[str]:
    """IPv4 and IPv6 take turns, so that one without a route does not hold up the other."""
    families: dict[int, list[str]] = {}
    for ip, *rest in endpoints:
        zone = f"%{rest[2]}" if len(rest) > 2 and rest[2] and "%" not in str(ip) else ""
        families.setdefault(len(rest), []).append(f"{ip}{zone}")
    if not families:
        raise socket.gaierror(socket.EAI_NONAME, "the name has no address")
    return [ip for ip in chain(*zip_longest(*families.values())) if ip]


def _no_answer() -> OSError:
    return socket.gaierror(socket.EAI_AGAIN, "no answer from the resolver")
