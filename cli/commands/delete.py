"""`rla delete`, which works on objects of every type."""

from typing import Annotated

import typer

from rla.cli import output
from rla.cli.batches import batches
from rla.cli.connection import with_client
from rla.cli.help import Commands
from rla.cli.settings import Settings, shared
from rla.cli.text_input import argument
from rla.core import InvalidValue
from rla.core.cluster.admin import catalogue
from rla.core.machine.names import check_name
from rla.transports import Client

app = Commands()


@app.command()
@shared()
def delete(
    settings: Settings,
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME]...", help="The objects' names.")
    ] = None,
    prefix: Annotated[
        str | None,
        typer.Option("--prefix", metavar="PREFIX", help="Delete all names that start with this."),
    ] = None,
) -> None:
    """Delete objects of any type. Their names are then free."""
    if names and prefix is None:
        _delete_names(settings, list(dict.fromkeys(map(argument, names))))
    elif prefix is not None and not names:
        _delete_prefix(settings, argument(prefix))
    else:
        raise InvalidValue("give either the names to delete or --prefix PREFIX")


def _delete_names(settings: Settings, names: list[str]) -> None:
    for name in names:  # all of them, before any is deleted
        check_name(name)

    async def delete_each(client: Client) -> None:
        for batch in batches(names, len):
            await catalogue.delete_each(client, batch)

    with_client(settings, delete_each)
    output.result(settings.json, {"names": names})


def _delete_prefix(settings: Settings, prefix: str) -> None:
    if not prefix:  # as from a shell variable that is not set
        raise InvalidValue("--prefix is empty, which would delete every object")
    deleted = with_client(settings, lambda client: catalogue.delete_all(client, prefix))
    summary = f"deleted {output.count(deleted, 'object')}"
    output.result(settings.json, {"prefix": prefix, "objects": deleted}, summary)
