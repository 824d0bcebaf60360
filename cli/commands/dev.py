"""`rla dev`: a local cluster to develop against."""

import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import trio
import typer

from rla.cli import output, signals
from rla.cli.help import Commands
from rla.cli.processes import ReplicaProcess, Replicas, StartFailed
from rla.cli.settings import Settings, shared
from rla.core import InvalidValue, RlaError
from rla.core.cluster.admin.enlistment import identify
from rla.transports.trio import connect

app = Commands()


@app.command()
@shared("json")
def dev(
    settings: Settings,
    port: Annotated[
        int, typer.Option(metavar="N", min=0, max=65533, help="The first port; 0 takes free ones.")
    ] = 7401,
    data: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the data there, for the next run.")
    ] = None,
) -> None:
    """Run a cluster of three replicas on this machine, until Ctrl-C."""
    if data and not port:
        raise InvalidValue("replicas must keep their addresses: with --data, give a fixed --port")

    async def run() -> None:
        with ExitStack() as stack:
            folder = data or stack.enter_context(tempfile.TemporaryDirectory(prefix="rla-dev-"))
            replicas = stack.enter_context(Replicas(Path(folder)))
            three = [replicas.add(port=port and port + index) for index in range(3)]
            try:
                await trio.to_thread.run_sync(replicas.restart, three)
            except StartFailed as error:
                raise StartFailed(f"{error} (see --port and --data)") from error
            await _form(three)
            _announce(settings, three, kept=data is not None)
            await _outlive(three)

    signals.run_until_signalled(run)


async def _form(replicas: list[ReplicaProcess]) -> None:
    addresses = tuple(replica.address for replica in replicas)
    async with connect(addresses, tls=False) as client:
        if any(status.view for status in (await identify(client, addresses)).values()):
            await client.members()  # an earlier run's cluster: see that it still has a quorum
        else:
            await client.init(addresses)


def _announce(settings: Settings, replicas: list[ReplicaProcess], *, kept: bool) -> None:
    cluster = ",".join(replica.address for replica in replicas)
    entries = [{"id": r.id, "address": r.address, "pid": r.pid} for r in replicas]
    if settings.json:
        output.document({"cluster": cluster, "replicas": entries})
        return
    output.table(list(entries[0]), [list(entry.values()) for entry in entries])
    output.line(
        f"\nThe cluster is ready. In another terminal:\n\n"
        f"  export RLA_CLUSTER={cluster}\n"
        f"  rla put greeting hello\n  rla get greeting\n  rla status\n\n"
        f"Ctrl-C stops it{'' if kept else ', and deletes its data'}."
    )


async def _outlive(replicas: list[ReplicaProcess]) -> None:
    """Goes on while any replica does: to kill one and see what happens is a use of this command."""
    running = list(replicas)
    while running:
        await trio.sleep(0.25)
        for replica in [replica for replica in running if not replica.running]:
            running.remove(replica)
            output.note(f"{replica.address} has stopped; it last logged: {replica.last_words()}")
    raise RlaError("all replicas have stopped")
