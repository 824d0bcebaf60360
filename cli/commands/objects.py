"""`rla put`, `get`, `set`, `max`, `counter` and `flag`: the everyday objects, from a shell."""

from typing import Annotated

import typer

from rla.adt import AbortFlag, Counter, GrowSet, MaxRegister, Register
from rla.adt.remote import Remote
from rla.cli import output, signals
from rla.cli.arguments import Name, Number, TakesNegatives, Text, TextFile
from rla.cli.batches import batches
from rla.cli.connection import with_object
from rla.cli.exits import Unset
from rla.cli.help import Commands
from rla.cli.output import Json, as_text
from rla.cli.progress import progress
from rla.cli.settings import Settings, group, shared
from rla.cli.text_input import Encoding, argument, read_lines, read_value
from rla.core import InvalidValue, TypeMismatch
from rla.core.cluster.admin import catalogue
from rla.core.cluster.protocol.object_type import STOCK
from rla.core.codec.values import codec_for
from rla.transports import Client

app = Commands()
sets = group(app, "set", "A set of text that only grows.")
maxima = group(app, "max", "A register that keeps the greatest integer written.")
counters = group(app, "counter", "A counter that goes up and down.")
flags = group(app, "flag", "A flag that can be raised, and never lowered.")


@app.command(cls=TakesNegatives)
@shared()
def put(
    settings: Settings,
    name: Name,
    value: Text = None,
    file: TextFile = None,
    encoding: Encoding = None,
) -> None:
    """Replace the text in a register."""
    text = read_value(value, file, encoding)
    with_object(settings, name, lambda client: Register(client, name, str).write(text))
    output.result(settings.json, {"name": name})


@app.command()
@shared()
def get(settings: Settings, name: Name) -> None:
    """Print the value of any object: text as it is, or else JSON. Exits with 3 if it has none."""

    async def read(client: Client) -> Json:
        try:
            return await Register(client, name, str).read()
        except TypeMismatch:
            if (text := await catalogue.type_of(client, name)) is None:
                return None  # it was deleted just now
        with signals.loading():  # only now, as this loads most of the handles and codecs
            from rla.cli.following import values_of
        return await anext(values_of(Remote(client, name, STOCK.type(text)), None))

    _show(settings, name, with_object(settings, name, read))


@sets.command("add", cls=TakesNegatives)
@shared()
def add_to_set(
    settings: Settings,
    name: Name,
    values: Annotated[
        list[str] | None, typer.Argument(metavar="[VALUE]...", help="Elements.")
    ] = None,
    files: Annotated[
        list[str] | None,
        typer.Option("--from", metavar="FILE", help="Add each line that is not blank; - is stdin."),
    ] = None,
    encoding: Encoding = None,
) -> None:
    """Add elements."""
    if not (values or files):
        raise InvalidValue("give the elements to add, or --from FILE")
    given = [argument(value) for value in values or ()]
    if any(map(_has_line_end, given)):
        raise InvalidValue("an element is one line: to add several lines, use --from")
    given += [line for file in files or () for line in read_lines(file, encoding)]
    elements = dict.fromkeys(given)
    if not elements:
        output.note("warning: the input has no lines, so nothing is added")
    encode = codec_for(str).encode  # refuses an element that is too large, before any is sent
    steps = list(batches(elements, lambda element: len(encode(element))))

    async def add(client: Client) -> None:
        handle, added = GrowSet(client, name, str), 0
        for batch in steps:
            await handle.update(batch)
            added += len(batch)
            show(added)

    with progress("Adding", "elements", len(elements)) as show:
        with_object(settings, name, add)
    output.result(settings.json, {"name": name, "elements": len(elements)})


def _has_line_end(text: str) -> bool:
    return "\n" in text or "\r" in text


@sets.command("read")
@shared()
def read_set(settings: Settings, name: Name) -> None:
    """Print the elements, sorted, one to a line."""
    elements = list(with_object(settings, name, lambda client: GrowSet(client, name, str).read()))
    if settings.json:
        output.document({"name": name, "value": elements})
        return
    if any(map(_has_line_end, elements)):
        output.note(r"warning: line ends within elements are shown as \n and \r; --json is exact")
    output.lines(element.replace("\n", r"\n").replace("\r", r"\r") for element in elements)


@maxima.command("write", cls=TakesNegatives)
@shared()
def write_max(settings: Settings, name: Name, number: Number) -> None:
    """Raise the register to N, if that is greater."""
    with_object(settings, name, lambda client: MaxRegister(client, name, int).write(number))
    output.result(settings.json, {"name": name})


@maxima.command("read")
@shared()
def read_max(settings: Settings, name: Name) -> None:
    """Print the greatest number written. Exits with 3 if there is none."""
    greatest = with_object(settings, name, lambda client: MaxRegister(client, name, int).read())
    _show(settings, name, greatest)


@counters.command("add", cls=TakesNegatives)
@shared()
def add_to_counter(
    settings: Settings,
    name: Name,
    number: Annotated[int, typer.Argument(metavar="[N]", help="An integer; 1 by default.")] = 1,
) -> None:
    """Add N."""
    with_object(settings, name, lambda client: Counter(client, name).add(number))
    output.result(settings.json, {"name": name})


@counters.command("read")
@shared()
def read_counter(settings: Settings, name: Name) -> None:
    """Print the sum."""
    total = with_object(settings, name, lambda client: Counter(client, name).read())
    _show(settings, name, total)


@flags.command()
@shared()
def abort(settings: Settings, name: Name) -> None:
    """Raise the flag."""
    with_object(settings, name, lambda client: AbortFlag(client, name).abort())
    output.result(settings.json, {"name": name})


@flags.command()
@shared()
def check(settings: Settings, name: Name) -> None:
    """Print true if the flag is raised, and false if not."""
    raised = with_object(settings, name, lambda client: AbortFlag(client, name).check())
    output.result(settings.json, {"name": name, "value": raised}, str(raised).lower())


def _show(settings: Settings, name: str, value: Json) -> None:
    text = None if value is None else as_text(value)
    output.result(settings.json, {"name": name, "value": value}, text)
    if value is None:
        raise Unset(f"{name!r} has no value")
