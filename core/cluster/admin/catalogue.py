"""Going through a cluster's objects by name: for listings, and for backups."""

from collections.abc import Callable

from rla.core.cluster.protocol.calls import Caller, Constant, Listing, ListPage, ObjectCall
from rla.core.cluster.protocol.claims import CLAIMS
from rla.core.cluster.protocol.messages import Record
from rla.core.cluster.protocol.object_type import INTERNAL, STOCK, ObjectType, check_name
from rla.core.encoding.lattices import EncodedState


def is_visible(name: str, text: str) -> bool:
    """Whether this is a user's object, rather than an internal one or the claims on a name."""
    return text != CLAIMS.text and not name.startswith(INTERNAL)


async def names(caller: Caller, prefix: str) -> list[str]:
    found: list[str] = []
    await scan(caller, prefix, lambda record: found.append(record.name), contents=False)
    return found


async def scan(
    caller: Caller, prefix: str, visit: Callable[[Record], object], *, contents: bool
) -> None:
    """Visit each object, in order of name."""
    after: str | None = ""
    while after is not None:
        records, after = await page(caller, prefix, after, contents=contents)
        for record in records:
            visit(record)


async def page(caller: Caller, prefix: str, after: str, *, contents: bool) -> Listing:
    """The next objects, one record each, with every update acknowledged before this call."""
    if prefix != "":
        check_name(prefix)
    records, last = await caller.submit(ListPage(prefix, after, contents))
    return Listing(tuple(r for r in records if is_visible(r.name, r.type)), last)


def checked(record: Record) -> tuple[ObjectType, EncodedState]:
    """An object's type and state. Raises if a replica would not take it."""
    check_name(record.name)
    object_type = STOCK.type(record.type)
    state = object_type.lattice.load_all(record.pieces)
    object_type.lattice.verify(state)
    return object_type, state


async def load(caller: Caller, record: Record) -> None:
    """Join an object from `page` into the cluster, as an ordinary update."""
    object_type, state = checked(record)
    if state is not None:
        await caller.submit(ObjectCall(record.name, object_type, Constant(state), query=False))
