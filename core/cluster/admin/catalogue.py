"""Going through a cluster's objects by name: for listings, and for backups."""

from collections.abc import Callable

from rla.core.cluster.protocol.calls import (
    Basis,
    Caller,
    Constant,
    ListPage,
    ObjectCall,
    Versions,
)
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
    """Visit each object, in order of name, with every update acknowledged before this call."""
    if prefix != "":
        check_name(prefix)
    after: str | None = ""
    horizons: Versions = frozenset()
    while after is not None:
        records, after, horizons = await caller.submit(ListPage(prefix, after, contents, horizons))
        for record in records:
            if is_visible(record.name, record.type):
                visit(record)


async def type_of(caller: Caller, name: str) -> str | None:
    """The type of the object of that name, if there is one."""
    after: str | None = ""
    while after is not None and after < name:
        records, after, _ = await caller.submit(ListPage(name, after, False))
        for record in records:
            if record.name == name and is_visible(record.name, record.type):
                return record.type
    return None


def checked(record: Record) -> tuple[ObjectType, EncodedState]:
    """An object's type and state. Raises if a replica would not take it."""
    check_name(record.name)
    object_type = STOCK.type(record.type)
    state = object_type.lattice.load_all(record.pieces)
    object_type.lattice.verify(state)
    return object_type, state


async def load(caller: Caller, record: Record) -> None:
    """Join an object from `scan` into the cluster, as an ordinary update."""
    object_type, state = checked(record)
    if state is not None:
        # This basis has the name claimed first: a state sent with its claim must be sent again.
        change, basis = Constant(state), Basis.OWN_WRITES
        await caller.submit(
            ObjectCall(record.name, object_type, change, basis, query=False, bulk=True)
        )
