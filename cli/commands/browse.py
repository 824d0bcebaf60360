"""`rla ls` and `rla watch`, which work on objects of every type, whoever made them."""

import json
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Final

import typer

from rla.adt.remote import Remote
from rla.adt.watch import freshness_for
from rla.cli import output
from rla.cli.arguments import Name
from rla.cli.connection import with_client
from rla.cli.described import Json, as_json
from rla.cli.following import values_of
from rla.cli.help import Commands
from rla.cli.settings import Settings, shared
from rla.cli.text_input import argument
from rla.core import TypeMismatch
from rla.core.cluster.admin import catalogue
from rla.core.cluster.protocol.calls import AwaitChange, Freshness, Versions
from rla.core.cluster.protocol.messages import Record
from rla.core.cluster.protocol.object_type import STOCK, label_of
from rla.core.machine.names import check_name
from rla.transports import Client

_WATCHED_ROWS: Final = 10  # of a terminal, for each value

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

    def entry(record: Record) -> dict[str, Json]:
        described = {"name": record.name, "type": label_of(record.type)}
        if values:
            state = STOCK.type(record.type).lattice.load_all(record.pieces)
            described["value"] = as_json(record.type, state)
        return described

    async def gather(client: Client) -> list[dict[str, Json]]:
        entries: list[dict[str, Json]] = []
        await catalogue.scan(client, prefix, lambda r: entries.append(entry(r)), contents=values)
        return entries

    entries = with_client(settings, gather)
    if settings.json:
        output.document({"objects": entries})
    elif entries and values:
        _show_values(entries)
    elif entries:
        output.table(["name", "type"], [[*entry.values()] for entry in entries])


def _show_values(entries: list[dict[str, Json]]) -> None:
    indent = sum(max(len(entry[column]) for entry in entries) + 2 for column in ("name", "type"))
    whole = [_spelled(entry["value"]) for entry in entries]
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
    count: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Stop after this many values.")
    ] = None,
    stale_after: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Exit with 4 if no quorum confirms it for this long."),
    ] = None,
) -> None:
    """Print an object's value, now and whenever it changes. Each is one line of JSON."""
    check_name(name)
    freshness = freshness_for(stale_after)
    if stale_after is not None:  # the look-up of the object's type knows only the timeout
        settings = replace(settings, timeout=stale_after)

    async def follow(client: Client) -> None:
        shown = 0
        while True:
            object_type = STOCK.type(await _type_of(client, name, freshness))
            with suppress(TypeMismatch):  # it was deleted, and the name has another type now
                async for value in values_of(Remote(client, name, object_type), stale_after):
                    text = output.shortened(_spelled(value), rows=_WATCHED_ROWS)
                    output.result(settings.json, {"name": name, "value": value}, text)
                    shown += 1
                    if shown == count:
                        return

    with_client(settings, follow)


async def _type_of(client: Client, name: str, freshness: Freshness | None) -> str:
    """Waits for the object to exist, since only its first write gives it a type."""
    seen: Versions = frozenset()
    while (text := await catalogue.type_of(client, name)) is None:
        if not seen:
            output.note(f"waiting for {name!r} to be written")
        seen, _ = await client.submit(AwaitChange(name, seen, freshness=freshness))
    return text


def _spelled(value: Json) -> str:
    return json.dumps(value, ensure_ascii=False)
