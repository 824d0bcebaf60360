"""Going through a cluster's objects by name: for listings, and for backups."""

from collections.abc import Callable, Iterable

from rla.core.cluster.protocol import keys
from rla.core.cluster.protocol.calls import Basis, Constant, Delete, ListPage, Query, Update
from rla.core.cluster.protocol.messages import Record
from rla.core.cluster.protocol.object_type import STOCK, TOKEN_BLOCKS, ObjectType, label_of
from rla.core.cluster.protocol.routines import all_of
from rla.core.errors import InvalidValue
from rla.core.frozen import evolve
from rla.core.lattices.encoded import EncodedState
from rla.core.machine.calls import Caller
from rla.core.machine.names import INTERNAL, check_name


def is_visible(name: str, text: str) -> bool:
    """Whether this is a user's object, and not an internal one, claims, a tombstone or a key."""
    return not (text.startswith(INTERNAL) or name.startswith(INTERNAL) or keys.is_key_type(text))


def is_backed_up(name: str, text: str) -> bool:
    """Two counters are all that is left of a deleted lock's tokens and of a key's versions."""
    is_counter = name == label_of(text) and name in (TOKEN_BLOCKS, keys.RETIRED)
    return is_visible(name, text) or keys.is_key_type(text) or is_counter


async def names(caller: Caller, prefix: str) -> list[str]:
    found: list[str] = []
    await scan(caller, prefix, lambda record: found.append(record.name), contents=False)
    return found


async def scan(
    caller: Caller,
    prefix: str,
    visit: Callable[[Record], object],
    *,
    contents: bool,
    is_wanted: Callable[[str, str], bool] = is_visible,
) -> int:
    """Visit each object, in order of name, with every update acknowledged before this call. Gives
    the greatest retired version that was met on the way."""
    pages = _Pages(caller, prefix, contents)
    while pages.remain:
        for record in await pages.next():
            if is_wanted(record.name, record.type):
                visit(record)
    return pages.retired


async def back_up(caller: Caller, save: Callable[[Record], object]) -> None:
    # A key may be erased after the counter was saved, and before the scan has come to that key.
    if retired := await scan(caller, "", save, contents=True, is_wanted=is_backed_up):
        state = keys.RETIRED_TYPE.lattice.dump(keys.retired_state(retired))
        save(Record(keys.RETIRED, keys.RETIRED_TYPE.text, (state,)))


class _Pages:
    """The records whose names start with a prefix, including claims and tombstones."""

    def __init__(self, caller: Caller, prefix: str, contents: bool) -> None:
        if prefix != "":
            check_name(prefix)
        self._caller, self._call, self.remain = caller, ListPage(prefix, "", contents), True
        self.retired = 0

    async def next(self) -> tuple[Record, ...]:
        page = await self._caller.submit(self._call)
        self.remain, self.retired = page.last is not None, max(self.retired, page.retired)
        self._call = evolve(self._call, after=page.last or "", cutoffs=page.cutoffs)
        return page.records


async def delete(caller: Caller, name: str) -> None:
    check_name(name)
    await caller.submit(Delete(name))


async def delete_each(caller: Caller, names: Iterable[str]) -> None:
    """The deletions share their rounds, but each takes effect by itself."""
    await caller.submit(all_of(map(Delete, names)))


async def delete_all(caller: Caller, prefix: str) -> int:
    """Delete the names that start with `prefix`, a page at a time. Gives how many objects went."""
    if prefix == "":
        raise InvalidValue("an empty prefix would delete every object: give a longer one")
    deleted, pages = 0, _Pages(caller, prefix, contents=False)
    while pages.remain:
        records = await pages.next()
        # Tombstones too: one may be at too few replicas yet. Deleting it again costs one round.
        await delete_each(caller, dict.fromkeys(record.name for record in records))
        deleted += sum(is_visible(record.name, record.type) for record in records)
    return deleted


async def type_of(caller: Caller, name: str) -> str | None:
    """The type of the object of that name, if there is one."""
    after: str | None = ""
    while after is not None and after < name:
        records, after, *_ = await caller.submit(ListPage(name, after, False))
        for record in records:
            if record.name == name and is_visible(record.name, record.type):
                return record.type
    return None


def checked(record: Record) -> tuple[ObjectType, EncodedState]:
    """An object's type and state. Raises if a replica would not take it."""
    if keys.is_key_type(record.type):
        keys.check_stored_name(record.name, record.type)
    elif record.name not in (TOKEN_BLOCKS, keys.RETIRED):
        check_name(record.name)
    object_type = STOCK.type(record.type)
    state = object_type.lattice.load_all(record.pieces)
    object_type.lattice.verify(state)
    return object_type, state


async def load(caller: Caller, record: Record) -> None:
    """Join an object from `scan` into the cluster, as an ordinary update."""
    (object_type, state), origin = checked(record), None
    if object_type.lattice.deletes_keys:
        origin = (await caller.submit(Query(record.name, object_type, bulk=True))).origin
        state = object_type.lattice.restored(state, origin.born)
    if state is not None:
        # This basis has the name claimed first: a state sent with its claim must be sent again.
        change, basis = Constant(state), Basis.OWN_WRITES
        # An object may have passed the limit on its size, and a map's restored cells are longer.
        call = Update(record.name, object_type, change, basis, origin, limited=False, bulk=True)
        await caller.submit(call)
