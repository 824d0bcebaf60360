"""The values of an object of any type, as JSON, read in the way that its own handle reads them."""

import operator
from collections.abc import AsyncIterator
from functools import partial
from typing import Self

from rla.adt.consensus.observing import Holders
from rla.adt.map import entries_differ
from rla.adt.remote import Remote
from rla.adt.watch import Values
from rla.cli import output
from rla.cli.any_cas_map import AnyCASMap, ShownKey
from rla.cli.described import as_json, holder_as_json, settled_as_json
from rla.cli.output import Json
from rla.core import Caller
from rla.core.cluster.admin import catalogue
from rla.core.cluster.consensus.types import consensus_kind
from rla.core.cluster.protocol.calls import AwaitChange, Freshness, Versions
from rla.core.cluster.protocol.keys import is_map_type


async def awaited_type(client: Caller, name: str, freshness: Freshness | None) -> str:
    """Waits for the object to exist, since only its first write gives it a type."""
    seen: Versions = frozenset()
    while (text := await catalogue.type_of(client, name)) is None:
        if not seen:
            output.note(f"waiting for {name!r} to be written")
        seen, *_ = await client.submit(AwaitChange(name, seen, freshness=freshness))
    return text


def values_of(remote: Remote, stale_after: float | None) -> AsyncIterator[Json]:
    text = remote.type.text
    if is_map_type(text):
        return _Contents(AnyCASMap(remote.client, remote.name, text), stale_after)
    match consensus_kind(text):
        case None:
            differ = entries_differ if remote.type.lattice.deletes_keys else operator.ne
            return Values(remote, partial(as_json, text), stale_after, differ)
        case "CASRegister":
            return Values(remote, partial(settled_as_json, text), stale_after, is_consensus=True)
        case _:
            return Holders(remote, partial(holder_as_json, text), stale_after)


class _Contents:
    """All of a `CASMap`, after each of its changes."""

    def __init__(self, map: AnyCASMap, stale_after: float | None) -> None:
        self._map, self._changes = map, map.handle.changes(stale_after=stale_after)
        self._entries: dict[ShownKey, bytes] = {}

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Json:
        changes = await anext(self._changes)
        self._entries.update(changes.set)
        for key in changes.deleted:
            del self._entries[key]
        return self._map.keyed(self._entries.items())
