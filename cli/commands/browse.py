"""`rla ls` and `rla watch`, which work on objects of every type, whoever made them."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from typing import Annotated

import typer

from rla.adt.remote import Remote
from rla.adt.watch import freshness_for
from rla.cli import output
from rla.cli.any_cas_map import AnyCASMap
from rla.cli.arguments import Count, Name, StaleAfter
from rla.cli.connection import with_client
from rla.cli.described import as_json
from rla.cli.following import awaited_type, values_of
from rla.cli.help import Commands
from rla.cli.output import Json, spelled
from rla.cli.settings import Settings, shared
from rla.cli.text_input import argument
from rla.core import TypeMismatch
from rla.core.cluster.admin import catalogue
from rla.core.cluster.protocol import keys
from rla.core.cluster.protocol.messages import Record
from rla.core.cluster.protocol.object_type import STOCK, label_of
from rla.core.lattices.key import KeyValue
from rla.core.machine.names import check_name
from rla.transports import Client

app = Commands()


@app.command()
@shared()
def ls(
    settings: Settings,
    prefix: Annotated[
        str, typer.Argument(metavar="[PREFIX]", help="What names start with.", callback=argument)
    ] = "",
    values: Annotated[bool, typer.Option("--values", help="Show their values too.")] = False,
) -> None:
    """List objects and their types."""
    entries = with_client(settings, lambda client: _gather(client, prefix, values))
    if settings.json:
        output.document({"objects": entries})
    elif entries and values:
        _show_values(entries)
    elif entries:
        output.table(["name", "type"], [[*entry.values()] for entry in entries])


async def _gather(client: Client, prefix: str, values: bool) -> list[dict[str, Json]]:
    entries: list[dict[str, Json]] = []
    cas_maps: list[tuple[dict[str, Json], Record]] = []
    held: defaultdict[str, dict[bytes, bytes]] = defaultdict(dict)  # by each of those

    def visit(record: Record) -> None:
        state = STOCK.type(record.type).lattice.load_all(record.pieces)
        if name := keys.map_of(record.name):
            if (value := KeyValue.accepted_in(state).value) is not None:
                held[name][keys.key_of(record.name)] = value
            return
        entries.append(entry := {"name": record.name, "type": label_of(record.type)})
        if values and keys.is_map_type(record.type):
            cas_maps.append((entry, record))
        elif values:
            entry["value"] = as_json(record.type, state)

    def is_wanted(name: str, text: str) -> bool:
        return catalogue.is_visible(name, text) or keys.is_key_type(text)

    await catalogue.scan(client, prefix, visit, contents=values, is_wanted=is_wanted)
    for entry, record in cas_maps:
        map, stored = AnyCASMap(client, record.name, record.type), held[record.name].items()
        entry["value"] = map.keyed((map.stored_key(key), value) for key, value in stored)
    return entries


def _show_values(entries: list[dict[str, Json]]) -> None:
    indent = sum(max(len(entry[column]) for entry in entries) + 2 for column in ("name", "type"))
    whole = [spelled(entry["value"]) for entry in entries]
    shown = [output.shortened(text, rows=1, indent=indent) for text in whole]
    rows = [[e["name"], e["type"], text] for e, text in zip(entries, shown, strict=True)]
    output.table(["name", "type", "value"], rows)
    if shown != whole:
        output.note("long values are cut short: to see them whole, give --json or use a pipe")


@app.command()
@shared()
def watch(
    settings: Settings,
    name: Name,
    count: Count = None,
    stale_after: StaleAfter = None,
) -> None:
    """Print an object's value, now and whenever it changes. Each is one line of JSON."""
    check_name(name)
    freshness = freshness_for(stale_after)
    if stale_after is not None:  # the look-up of the object's type knows only the timeout
        settings = replace(settings, timeout=stale_after)

    async def follow(client: Client) -> None:
        shown = 0
        while True:
            object_type = STOCK.type(await awaited_type(client, name, freshness))
            with suppress(TypeMismatch):  # it was deleted, and the name has another type now
                async for value in values_of(Remote(client, name, object_type), stale_after):
                    text = output.shortened(spelled(value), rows=output.WATCHED_ROWS)
                    output.result(settings.json, {"name": name, "value": value}, text)
                    shown += 1
                    if shown == count:
                        return

    with_client(settings, follow)
