"""The values of an object of any type, as JSON, read in the way that its own handle reads them."""

import operator
from collections.abc import AsyncGenerator
from functools import partial

from rla.adt.acquiring import Observer
from rla.adt.consensus import transact
from rla.adt.map import entries_differ
from rla.adt.remote import Remote
from rla.adt.watch import Values, freshness_for
from rla.cli.described import Json, as_json, consensus_kind, settled_as_json, tenure_as_json
from rla.core.cluster.protocol.calls import Freshness, Reading
from rla.core.encoding.lattices import EncodedTable


async def values_of(remote: Remote, stale_after: float | None) -> AsyncGenerator[Json, None]:
    text = remote.type.text
    match consensus_kind(text):
        case None:
            differ = entries_differ if type(remote.type.lattice) is EncodedTable else operator.ne
            async for value in Values(remote, partial(as_json, text), stale_after, differ):
                yield value
        case "CASRegister":
            show, read = partial(settled_as_json, text), partial(_read_settled, remote)
            async for value in Values(remote, show, stale_after, read=read):
                yield value
        case _:
            observer, last = Observer(remote, freshness_for(stale_after)), None
            while True:
                await observer.look()
                is_held = observer.tenure.is_held and observer.left > 0
                value = tenure_as_json(text, observer.tenure, is_held)
                # A renewal is no change. A new leader is one, even with the same value.
                if (shown := (value, is_held and observer.tenure.token)) != last:
                    last = shown
                    yield value
                await observer.wait()


async def _read_settled(remote: Remote, freshness: Freshness | None) -> Reading:
    applied = await remote.client.submit(transact(remote.name, remote.type, freshness=freshness))
    return applied.reading._replace(state=applied.after)
