"""`rla kv`: the keys of a `CASMap`, with their versions."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Annotated, TypeVar

import typer

from rla.adt import Changes, Entry
from rla.adt.watch import freshness_for
from rla.cli import output
from rla.cli.advice import advised
from rla.cli.any_cas_map import AnyCASMap, ShownKey
from rla.cli.arguments import Count, Key, Name, StaleAfter, TakesNegatives, Text, TextFile, Ttl
from rla.cli.connection import with_client, with_object
from rla.cli.exits import Unset
from rla.cli.following import awaited_type
from rla.cli.help import Commands
from rla.cli.output import Json, as_text, spelled
from rla.cli.settings import Settings, group, shared
from rla.cli.text_input import Encoding, argument, read_value
from rla.core import Conflict, InvalidValue
from rla.core.cluster.admin import catalogue
from rla.core.machine.names import check_name
from rla.transports import Client

R = TypeVar("R")

app = Commands()
kv = group(app, "kv", "Values by key, with versions, conditional writes and ttls.")

IfVersion = Annotated[
    int | None,
    typer.Option(metavar="N", min=0, help="Exit with 9 unless it is at this version; 0 is absent."),
]
Prefix = Annotated[
    str | None, typer.Option("--prefix", metavar="PREFIX", help="Only keys that start with this.")
]


def _with_map(settings: Settings, name: str, work: Callable[[AnyCASMap], Awaitable[R]]) -> R:
    check_name(name)

    async def opened(client: Client) -> R:
        return await work(AnyCASMap(client, name, await catalogue.type_of(client, name)))

    return with_object(settings, name, opened)


def _fields(map: AnyCASMap, key: Json, entry: Entry[bytes] | None) -> dict[str, Json]:
    value, version = (map.shown(entry.value), entry.version) if entry else (None, 0)
    return {"key": key, "value": value, "version": version}


@kv.command("get", cls=TakesNegatives)
@shared()
def get_key(settings: Settings, name: Name, key: Key) -> None:
    """Print the value at a key, and with --json its version. Exits with 3 if there is none."""

    async def get(map: AnyCASMap) -> dict[str, Json]:
        if found := await map.key(key):
            return _fields(map, found.shown, await map.handle.entry(found))
        return _fields(map, key, None)

    fields = _with_map(settings, name, get)
    text = as_text(fields["value"]) if fields["version"] else None
    output.result(settings.json, {"name": name, **fields}, text)
    if text is None:
        raise Unset(f"{name!r} has no value at {key!r}")


@kv.command("set", cls=TakesNegatives)
@shared()
def set_key(
    settings: Settings,
    name: Name,
    key: Key,
    value: Text = None,
    ttl: Ttl = None,
    if_version: IfVersion = None,
    file: TextFile = None,
    encoding: Encoding = None,
) -> None:
    """Set the value at a key. With --json, print its new version."""
    text = read_value(value, file, encoding)

    async def write(map: AnyCASMap) -> dict[str, Json]:
        data = map.value(text)
        if not (found := await map.key(key)):
            raise map.cannot_make("key")
        version = await map.handle.set(found, data, ttl, if_version=if_version)
        return {"name": name, "key": found.shown, "version": version}

    output.result(settings.json, _with_map(settings, name, write))


@kv.command("delete", cls=TakesNegatives)
@shared()
def delete_key(settings: Settings, name: Name, key: Key, if_version: IfVersion = None) -> None:
    """Remove a key, if it is there."""

    async def delete(map: AnyCASMap) -> tuple[Json, bool]:
        if found := await map.key(key):
            return found.shown, await map.handle.delete(found, if_version=if_version)
        if if_version:
            raise Conflict(f"{key!r} in {name!r} has no entry, and so is not at {if_version}")
        return key, False

    shown, deleted = _with_map(settings, name, delete)
    output.result(settings.json, {"name": name, "key": shown, "deleted": deleted})


@kv.command("list")
@shared()
def list_keys(settings: Settings, name: Name, prefix: Prefix = None) -> None:
    """Print the entries in order, one to a line: the key, its version and its value, with tabs."""

    async def gather(map: AnyCASMap) -> list[dict[str, Json]]:
        found = await map.handle.entries(map.prefix(prefix and argument(prefix)))
        return [_fields(map, key.shown, entry) for key, entry in found.items()]

    entries = _with_map(settings, name, gather)
    if settings.json:
        output.document({"name": name, "entries": entries})
    else:
        columns = "key", "version", "value"
        output.separated([[as_text(entry[column]) for column in columns] for entry in entries])


@kv.command("watch", cls=TakesNegatives)
@shared()
def watch_keys(
    settings: Settings,
    name: Name,
    key: Annotated[str | None, typer.Argument(metavar="[KEY]", help="Only this key.")] = None,
    prefix: Prefix = None,
    count: Count = None,
    stale_after: StaleAfter = None,
) -> None:
    """Print the entries, and then what is set and deleted. Each is one line of JSON."""
    check_name(name)
    if key is not None and prefix is not None:
        raise InvalidValue("give either a KEY or --prefix PREFIX")
    freshness = freshness_for(stale_after)
    if stale_after is not None:  # the look-up of the map's type knows only the timeout
        settings = replace(settings, timeout=stale_after)

    async def follow(client: Client) -> None:
        map = AnyCASMap(client, name, await awaited_type(client, name, freshness))
        next_line = await _lines(map, key, prefix, stale_after)
        shown = 0
        while shown != count:
            fields, shown = await next_line(), shown + 1
            text = output.shortened(spelled(fields), rows=output.WATCHED_ROWS)
            output.result(settings.json, {"name": name, **fields}, text)

    with_client(settings, advised(name, follow))


async def _lines(
    map: AnyCASMap, key: str | None, prefix: str | None, stale_after: float | None
) -> Callable[[], Awaitable[dict[str, Json]]]:
    if key is None:
        feed = map.handle.changes(map.prefix(prefix and argument(prefix)), stale_after)

        async def next_changes() -> dict[str, Json]:
            changes: Changes[ShownKey, bytes] = await anext(feed)
            deleted = [each.shown for each in sorted(changes.deleted)]
            return {"set": map.keyed(changes.set.items()), "deleted": deleted}

        return next_changes
    if not (found := await map.key(argument(key))):
        raise map.cannot_make("key")
    entries = map.handle.watch(found, stale_after)

    async def next_entry() -> dict[str, Json]:
        return _fields(map, found.shown, await anext(entries))

    return next_entry
