"""The values of an object of any type, as JSON, read in the way that its own handle reads them."""

import operator
from collections.abc import AsyncIterator
from functools import partial

from rla.adt.consensus.observing import Holders
from rla.adt.consensus.settling import read_settled
from rla.adt.map import entries_differ
from rla.adt.remote import Remote
from rla.adt.watch import Values
from rla.cli.described import Json, as_json, holder_as_json, settled_as_json
from rla.core.cluster.consensus.types import consensus_kind


def values_of(remote: Remote, stale_after: float | None) -> AsyncIterator[Json]:
    text = remote.type.text
    match consensus_kind(text):
        case None:
            differ = entries_differ if remote.type.lattice.deletes_keys else operator.ne
            return Values(remote, partial(as_json, text), stale_after, differ)
        case "CASRegister":
            return Values(remote, partial(settled_as_json, text), stale_after, read=read_settled)
        case _:
            return Holders(remote, partial(holder_as_json, text), stale_after)
