"""Going through a cluster's objects by name: for listings, and for backups."""

from rla.core.cluster.protocol.calls import Caller, Constant, Listing, ListPage, ObjectCall
from rla.core.cluster.protocol.claims import CLAIMS
from rla.core.cluster.protocol.messages import Record
from rla.core.cluster.protocol.object_type import INTERNAL, STOCK, ObjectType, check_name
from rla.core.encoding.lattices import EncodedState


def is_visible(name: str, kind: str) -> bool:
    """Whether this is a user's object, and not the cluster's own or a mere claim on a name."""
    return kind != CLAIMS.text and not name.startswith(INTERNAL)


async def names(caller: Caller, prefix: str) -> list[str]:
    return [record.name for record in await listing(caller, prefix)]


async def listing(caller: Caller, prefix: str) -> list[Record]:
    """The name and kind of each object, in order of name."""
    records: list[Record] = []
    after: str | None = ""
    while after is not None:
        found, after = await page(caller, prefix, after, contents=False)
        records += found
    return records


async def page(caller: Caller, prefix: str, after: str, *, contents: bool) -> Listing:
    """The next objects, one record each, with every update acknowledged before this call."""
    if prefix != "":
        check_name(prefix)
    records, last = await caller.submit(ListPage(prefix, after, contents))
    return Listing(tuple(r for r in records if is_visible(r.name, r.kind)), last)


def checked(record: Record) -> tuple[ObjectType, EncodedState]:
    """An object's kind and state. Raises if a replica would not take it."""
    check_name(record.name)
    kind = STOCK.kind(record.kind)
    state = kind.shape.load_all(record.pieces)
    if state is not None:
        kind.shape.verify(state)
    return kind, state


async def load(caller: Caller, record: Record) -> None:
    """Join an object from `page` into the cluster, as an ordinary update."""
    kind, state = checked(record)
    if state is not None:
        await caller.submit(ObjectCall(record.name, kind, Constant(state), query=False))
