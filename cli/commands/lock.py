"""`rla lock`, which runs a command while it holds a lock."""

from contextlib import suppress
from typing import Annotated

import typer

from rla.adt import Lock
from rla.cli import job, output
from rla.cli.advice import advised
from rla.cli.arguments import Name
from rla.cli.connection import with_client
from rla.cli.exits import Busy
from rla.cli.help import Commands
from rla.cli.settings import TLS_OPTIONS, Settings, shared
from rla.core import InvalidValue, LeaseLost, RlaError, Unavailable
from rla.transports import Client

app = Commands()


@app.command()
@shared("cluster", "timeout", *TLS_OPTIONS)
def lock(
    settings: Settings,
    name: Name,
    command: Annotated[
        list[str], typer.Argument(metavar="-- COMMAND...", help="A program and its arguments.")
    ],
    ttl: Annotated[
        float, typer.Option(metavar="SECONDS", help="How long the lock outlasts a dead holder.")
    ] = 10,
    wait: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Exit with 7 if others hold it for this long."),
    ] = None,
) -> None:
    """Run a command under a lock. Its fencing token is in $RLA_LOCK_TOKEN."""
    if wait is not None and not wait >= 0:
        raise InvalidValue(f"--wait is a number of seconds from 0 up, not {wait:g}")

    async def hold(client: Client) -> int:
        mutex = Lock(client, name, ttl)
        held = await mutex.acquire(wait)
        if held is None:
            raise Busy(f"another holds the lock {name!r}: gave up after {wait:g} s")
        try:
            code = await job.run(command, {"RLA_LOCK_TOKEN": str(held.token)}, held, ttl)
        except BaseException:
            with suppress(RlaError):
                await mutex.release()
            raise
        try:
            await mutex.release()
        except Unavailable as error:  # the lease outlasted the command, whose exit code stands
            output.note(f"warning: the lock may stay held for {ttl:g} s: {error}")
        except LeaseLost as error:
            outcome = "was stopped" if code is None else f"had exited with {code}"
            raise LeaseLost(f"{error}. The command {outcome}") from None
        if code is None:
            raise LeaseLost(
                f"rla was frozen or starved for so long that the lease on {name!r} could have "
                "ended: consider a longer --ttl. The command was stopped"
            )
        return code

    raise typer.Exit(with_client(settings, advised(name, hold)))
