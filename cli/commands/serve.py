"""`rla serve`: one replica, until it is told to stop."""

import enum
import logging
import os
import resource
import sys
from contextlib import AsyncExitStack, suppress
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Any, Final

import trio
import typer

from rla.cli import garbage, output, signals, streams
from rla.cli.help import Commands
from rla.cli.settings import TLS_OPTIONS, Settings, shared
from rla.core import Custom, InvalidValue
from rla.core.cluster.admin.founding import checked_founders
from rla.transports import logs
from rla.transports.environment import split_list
from rla.transports.trio import serve as replica_at
from rla.transports.trio.background import background
from rla.transports.trio.replica import take_part_in_founding

_DESCRIPTORS: Final = 10240  # well above the limit on connections, and the most macOS grants

app = Commands()
log = logs.logger("rla.replica")


class Level(enum.StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


def _setting(name: str, metavar: str | None, help: str) -> Any:
    """An option that its variable can give too."""
    variable = f"RLA_{name.upper().replace('-', '_')}"
    return typer.Option(f"--{name}", metavar=metavar, help=help, envvar=variable)


@app.command()
@shared("json", *TLS_OPTIONS)
def serve(
    settings: Settings,
    listen: Annotated[
        str,
        _setting(
            "listen",
            "HOST:PORT",
            "Where to listen: everywhere with no HOST, on any free port with 0.",
        ),
    ],
    data: Annotated[Path, _setting("data", "DIR", "The data folder, made if need be.")],
    advertise: Annotated[
        str | None, _setting("advertise", "HOST:PORT", "Where others reach it, if not at --listen.")
    ] = None,
    founders: Annotated[
        str | None,
        _setting("founders", "ADDR,...", "Replicas that form a cluster once all are up and blank."),
    ] = None,
    replace_self: Annotated[
        bool,
        _setting("replace-self", None, "If blank at a member's address, take that member's place."),
    ] = False,
    insecure: Annotated[
        bool, _setting("insecure", None, "Listen beyond loopback even without TLS.")
    ] = False,
    metrics: Annotated[
        str | None,
        _setting("metrics", "HOST:PORT", "Serve /metrics and health checks there, in plain HTTP."),
    ] = None,
    lattice: Annotated[
        list[str] | None,
        _setting("lattice", "MODULE:ATTR", "A Custom lattice to register. Repeatable."),
    ] = None,
    log_level: Annotated[
        Level,
        typer.Option(case_sensitive=False, envvar="RLA_LOG_LEVEL", help="How much to log."),
    ] = Level.INFO,
    exit_with_stdin: Annotated[bool, typer.Option("--exit-with-stdin", hidden=True)] = False,
) -> None:
    """Run a replica. It is blank until --founders, `init` or `member add` puts it in a cluster."""
    logging.basicConfig(
        level=log_level.name, format="%(asctime)s %(levelname)s %(message)s", handlers=[_Stderr()]
    )
    lattices, tls = [_import_lattice(name) for name in split_list(*lattice or ())], settings.tls()
    addresses = checked_founders(split_list(founders or ""))
    if replace_self and not addresses:
        raise InvalidValue("--replace-self needs --founders, through which to find the cluster")
    _allow_descriptors()
    garbage.collect_rarely()

    async def run() -> None:
        async with AsyncExitStack() as stack:
            replica = await stack.enter_async_context(
                replica_at(
                    listen, data, advertise=advertise, tls=tls, insecure=insecure, lattices=lattices
                )
            )
            exported = None
            if metrics is not None:
                from rla.cli.metrics import serve_metrics

                exported = await stack.enter_async_context(serve_metrics(replica, metrics))
            ready = {"id": replica.id, "address": replica.address, "metrics": exported}
            nursery = await stack.enter_async_context(background())
            if settings.json:
                nursery.start_soon(_announce, ready)
            if addresses:
                nursery.start_soon(take_part_in_founding, replica, addresses, tls, replace_self)
            elif replica.role == "blank":
                log.info("waiting for `rla init` or `rla member add`")
            await (_end_of_stdin() if exit_with_stdin else trio.sleep_forever())

    try:
        signals.run_until_signalled(run)
        log.info("stopped")
    finally:
        streams.wait_for_readers(False)  # a replica whose disk has failed must exit too


class _Stderr(logging.Handler):
    """Takes no lock, as Python could not exit while a write to a full pipe held it."""

    def handle(self, record: logging.LogRecord) -> bool:
        for line in self.format(record).split("\n"):
            output.note(line)
        return True


async def _announce(ready: object) -> None:
    """From a thread, so that the replica serves whatever has become of stdout."""
    try:
        await trio.to_thread.run_sync(output.document, ready, abandon_on_cancel=True)
    except OSError as error:
        log.warning("cannot print that the replica is ready: %s", error)


async def _end_of_stdin() -> None:
    """A pipe closes when its writer dies, however it dies. That is how a child outlives nobody."""
    while True:
        with suppress(PermissionError):  # epoll refuses files, which never keep a reader waiting
            await trio.lowlevel.wait_readable(0)
        if not os.read(0, 4096):
            return


def _allow_descriptors() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _DESCRIPTORS if hard == resource.RLIM_INFINITY else min(hard, _DESCRIPTORS)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _import_lattice(name: str) -> Custom[Any]:
    module, _, attribute = name.partition(":")
    if not (module and attribute):
        raise InvalidValue(f"--lattice takes MODULE:ATTR, as in myapp.lattices:GCD, not {name!r}")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # last, so that it cannot shadow what is installed
    try:
        found = attrgetter(attribute)(import_module(module))
    except Exception as error:  # the user's module may raise anything
        raise InvalidValue(f"cannot load the lattice {name}: {error!r}") from error
    if not isinstance(found, Custom):
        raise InvalidValue(f"{name} is a {type(found).__name__}, not an rla.core.Custom lattice")
    return found
