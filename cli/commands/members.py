"""`rla init` and `rla member`: forming a cluster, and changing who is in it."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Annotated, Final

import attrs
import trio
import typer

from rla.cli import output
from rla.cli.connection import with_client
from rla.cli.help import Commands
from rla.cli.progress import progress
from rla.cli.settings import TLS_OPTIONS, Settings, group, shared
from rla.core import InvalidValue, Member
from rla.core.cluster.admin import moves
from rla.core.cluster.protocol.calls import Poll, Statuses
from rla.core.machine.address import normal_addresses
from rla.transports import Client
from rla.transports.environment import split_list

_START_SECONDS: Final = 5.0
_CHECK_SECONDS: Final = 0.5
_NOT_LISTENING: Final = "connection refused"

app = Commands()
member = group(app, "member", "List and change the cluster's members.")

Blank = Annotated[list[str], typer.Argument(metavar="ADDR...", help="Blank replicas.")]


@app.command()
@shared("json", "timeout", *TLS_OPTIONS)
def init(settings: Settings, addresses: Blank) -> None:
    """Form a cluster from blank replicas. Repeating it does no harm."""
    founders = normal_addresses(_named(*addresses))

    async def form(client: Client) -> tuple[Member, ...]:
        for address, status in (await _await_starting(settings, client, founders)).items():
            if not isinstance(status, str) and status.has_met_cluster:
                output.note(
                    f"warning: another cluster has called {address}. If that one still runs, "
                    "empty this replica's folder again, and take it in with `rla member`"
                )
        return await client.init(founders)

    _show(settings, with_client(settings, form, founders))


@member.command("list")
@shared()
def list_members(settings: Settings) -> None:
    """List the members, as a quorum confirms them."""
    _show(settings, _checked(settings, lambda client: client.members()))


@member.command()
@shared()
def add(settings: Settings, addresses: Blank) -> None:
    """Take blank replicas in, and copy the data to them."""
    _change(settings, add=_named(*addresses))


@member.command()
@shared()
def remove(
    settings: Settings,
    members: Annotated[list[str], typer.Argument(metavar="ADDR_OR_ID...", help="Members.")],
) -> None:
    """Remove members. Once this returns they can be switched off."""
    _change(settings, remove=_named(*members))


@member.command()
@shared()
def replace(
    settings: Settings,
    old: Annotated[str, typer.Argument(metavar="OLD", help="A member's address or id.")],
    new: Annotated[str, typer.Argument(metavar="NEW", help="A blank replica's address.")],
) -> None:
    """Swap a member for a blank replica, in one step. Both may have the same address."""
    _change(settings, add=[new], remove=[old])


@member.command()
@shared()
def move(
    settings: Settings,
    addresses: Annotated[list[str], typer.Argument(metavar="ADDR...", help="Their new addresses.")],
) -> None:
    """Tell the cluster of members' new addresses. They must have kept their data."""
    new = normal_addresses(_named(*addresses))

    async def tell(client: Client) -> tuple[Member, ...]:
        await _await_starting(settings, client, new)
        return await moves.move(client, new)

    _show(settings, _checked(settings, tell, new))


@member.command()
@shared()
def votes(
    settings: Settings,
    which: Annotated[str, typer.Argument(metavar="ADDR_OR_ID", help="A member.")],
    number: Annotated[int, typer.Argument(metavar="N", help="Its votes, from 1 to 1000.")],
) -> None:
    """Set a member's votes. A quorum holds more than half of all votes."""
    _change(settings, votes={which: number})


async def _await_starting(settings: Settings, client: Client, addresses: Sequence[str]) -> Statuses:
    """A script that has just run `rla serve &` gets here before that replica listens."""
    poll = Poll(normal_addresses(addresses))
    found: Statuses = {}
    with trio.move_on_after(min(_START_SECONDS, settings.patience())):
        while _NOT_LISTENING in (found := await client.submit(poll)).values():
            await trio.sleep(0.05)
    return found


def _named(*arguments: str) -> list[str]:
    """An unset shell variable must not pass for a change that was made."""
    if not all(map(split_list, arguments)):
        raise InvalidValue("an argument is empty, where a replica should be named")
    return split_list(*arguments)


def _change(
    settings: Settings,
    add: Sequence[str] = (),
    remove: Sequence[str] = (),
    votes: Mapping[str, int] | None = None,
) -> None:
    with progress("Moving", "objects") as moved:

        async def change(client: Client) -> tuple[Member, ...]:
            await _await_starting(settings, client, add)
            return await client.reconfigure(add=add, remove=remove, votes=votes, progress=moved)

        members = _checked(settings, change)
    _show(settings, members)


def _checked(
    settings: Settings,
    work: Callable[[Client], Awaitable[tuple[Member, ...]]],
    seeds: Sequence[str] = (),
) -> tuple[Member, ...]:
    """Run `work`, and warn of those of its members that are disqualified."""

    async def check(client: Client, member: Member) -> None:
        status = (await client.submit(Poll((member.address,))))[member.address]
        if not isinstance(status, str) and status.replica == member.id and status.disqualified:
            output.note(f"warning: {member} counts for nothing, as {status.disqualified}")

    async def run(client: Client) -> tuple[Member, ...]:
        members = await work(client)
        with trio.move_on_after(_CHECK_SECONDS):
            async with trio.open_nursery() as nursery:
                for member in members:
                    nursery.start_soon(check, client, member)
        return members

    return with_client(settings, run, seeds)


def _show(settings: Settings, members: Sequence[Member]) -> None:
    if settings.json:
        output.document({"members": [attrs.asdict(member) for member in members]})
    else:
        output.table(["id", "address", "votes"], [(m.id, m.address, m.votes) for m in members])
