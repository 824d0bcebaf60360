"""`rla backup` and `rla restore`."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Annotated, Final

import trio
import typer

from rla.adt.restoring import restore_object
from rla.cli import output
from rla.cli.batches import batches
from rla.cli.connection import with_client
from rla.cli.exits import Refused
from rla.cli.help import Commands
from rla.cli.progress import progress
from rla.cli.settings import Settings, shared
from rla.core import InvalidValue, TypeMismatch
from rla.core.cluster.admin import catalogue
from rla.core.cluster.protocol.calls import GetView
from rla.core.cluster.protocol.keys import shown
from rla.core.cluster.protocol.messages import Record
from rla.core.cluster.protocol.object_type import STOCK
from rla.core.lattices.encoded import EncodedSet, WireState, items_of, size_in_bytes
from rla.core.lattices.table import EncodedTable
from rla.transports import Client
from rla.transports.storage.backup import reading, stored_in, writing

_OBJECT_BYTES: Final = 256  # a surcharge, which keeps a batch below a thousand objects

app = Commands()


@app.command()
@shared()
def backup(
    settings: Settings,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The backup to write.")],
    data: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Read a stopped replica's folder, not the cluster."),
    ] = None,
) -> None:
    """Save every object to FILE, while the cluster goes on serving."""
    if str(file) == "-":
        raise InvalidValue("a backup is written to a file, not to stdout: give it a name")
    saved = 0

    def save(record: Record) -> None:
        nonlocal saved
        append([record])
        saved += catalogue.is_visible(record.name, record.type)
        show(saved)

    cluster = with_client(settings, _cluster_id) if data is None else ""
    with progress("Saving", "objects") as show, writing(file, cluster) as append:
        if data is None:
            with_client(settings, lambda client: catalogue.back_up(client, save))
        else:
            with closing(stored_in(data, file.resolve().parent)) as stored:
                for record in stored:
                    save(record)
    if data is not None:
        output.note(
            "warning: one replica may lack recent writes. Back up every other folder that "
            "survives too, and load them all with `rla restore --merge`"
        )
    summary = f"saved {output.count(saved, 'object')} to {file}"
    output.result(settings.json, {"file": str(file), "objects": saved}, summary)


async def _cluster_id(client: Client) -> str:
    return (await client.submit(GetView())).committed.cluster


@app.command()
@shared()
def restore(
    settings: Settings,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The backup to load.")],
    merge: Annotated[
        bool,
        typer.Option("--merge", help="Join it with what the cluster holds, or resume a restore."),
    ] = False,
) -> None:
    """Check a backup, and load it into a new cluster."""
    with reading(file) as source, progress("Loading", "objects", source.objects) as show:

        async def load(client: Client) -> dict[str, TypeMismatch]:
            if not merge:
                await catalogue.scan(client, "", _refuse_to_mix, contents=False)
            try:
                return await _load(client, source, show)
            except BaseException:
                output.note("the restore is incomplete: to resume it, run it again with --merge")
                raise

        retyped = with_client(settings, load)
    if retyped:
        for name in sorted(retyped):
            output.note(f"left out: {retyped[name]}")
        raise Refused(
            f"restored all but {output.count(len(retyped), 'object')}, whose names now have "
            "other types: to restore those, `rla delete` the names and run this again"
        )
    summary = f"restored {output.count(source.objects, 'object')} from {file}"
    output.result(settings.json, {"file": str(file), "objects": source.objects}, summary)


def _refuse_to_mix(found: Record) -> None:
    raise Refused(
        f"the cluster already has objects, such as {found.name!r}: restore into a new cluster, or "
        "give --merge to join the backup with them"
    )


async def _load(
    client: Client, records: Iterable[Record], show: Callable[[int], None]
) -> dict[str, TypeMismatch]:
    """Returns the names that have been given another type, which hold up none of the others."""
    retyped: dict[str, TypeMismatch] = {}

    async def load(part: Record) -> None:
        try:
            await restore_object(client, part)
        except TypeMismatch as error:
            retyped[shown(part.name)] = error

    def numbered_parts() -> Iterator[tuple[int, Record]]:
        objects = 0
        for record in records:
            objects += catalogue.is_visible(record.name, record.type)
            yield from ((objects, part) for part in _parts(record))

    parts = numbered_parts()
    for batch in batches(parts, lambda numbered: size_in_bytes(numbered[1].pieces) + _OBJECT_BYTES):
        async with trio.open_nursery() as nursery:
            for _, part in batch:
                nursery.start_soon(load, part)
        show(batch[-1][0] if batch else 0)
    return retyped


def _parts(record: Record) -> Iterator[Record]:
    """A large set or map goes in parts. In any other object, a part may make no sense by itself."""
    lattice = STOCK.type(record.type).lattice
    if not (isinstance(lattice, EncodedSet | EncodedTable)):
        yield record
        return
    elements = (each for piece in record.pieces for each in items_of(piece or ()))
    for some in batches(elements, size_in_bytes):
        yield record._replace(pieces=(WireState(some),))
