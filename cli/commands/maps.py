"""`rla map`: text by key, which can be deleted and can expire."""

from rla.adt import Map
from rla.cli import output
from rla.cli.arguments import Key, Name, TakesNegatives, Text, TextFile, Ttl
from rla.cli.connection import with_object
from rla.cli.exits import Unset
from rla.cli.help import Commands
from rla.cli.settings import Settings, group, shared
from rla.cli.text_input import Encoding, read_value

app = Commands()
maps = group(app, "map", "Text by key. Entries can be deleted, and can expire.")


@maps.command("set", cls=TakesNegatives)
@shared()
def set_key(
    settings: Settings,
    name: Name,
    key: Key,
    value: Text = None,
    ttl: Ttl = None,
    file: TextFile = None,
    encoding: Encoding = None,
) -> None:
    """Set the text at a key."""
    text = read_value(value, file, encoding)
    with_object(settings, name, lambda client: Map(client, name, str, str).set(key, text, ttl))
    output.result(settings.json, {"name": name, "key": key})


@maps.command("get", cls=TakesNegatives)
@shared()
def get_key(settings: Settings, name: Name, key: Key) -> None:
    """Print the text at a key. Exits with 3 if there is none."""
    text = with_object(settings, name, lambda client: Map(client, name, str, str).get(key))
    output.result(settings.json, {"name": name, "key": key, "value": text}, text)
    if text is None:
        raise Unset(f"{name!r} has no value at {key!r}")


@maps.command("delete", cls=TakesNegatives)
@shared()
def delete_key(settings: Settings, name: Name, key: Key) -> None:
    """Remove a key, if it is there."""
    with_object(settings, name, lambda client: Map(client, name, str, str).delete(key))
    output.result(settings.json, {"name": name, "key": key})


@maps.command("read")
@shared()
def read_map(settings: Settings, name: Name) -> None:
    """Print the entries, sorted, one to a line: the key, a tab and the value."""
    found = with_object(settings, name, lambda client: Map(client, name, str, str).read())
    entries = dict(found)
    if settings.json:
        output.document({"name": name, "value": entries})
    else:
        output.separated(list(entries.items()))
