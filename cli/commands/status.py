"""`rla status`."""

import attrs

from rla.cli import output
from rla.cli.connection import with_client
from rla.cli.help import Commands
from rla.cli.settings import Settings, shared
from rla.cli.survey import MemberReport, Survey, survey
from rla.core import RlaError, Unavailable

app = Commands()


@app.command()
@shared()
def status(settings: Settings) -> None:
    """Show each member's health and latency, and pending changes. Exits with 4 if no quorum."""
    found = with_client(
        settings, lambda client: survey(client, settings.seeds(), settings.patience())
    )
    if settings.json:
        output.document(attrs.asdict(found))
    else:
        _show(found)
    if not found.quorum:
        silent = ", ".join(member.address for member in found.members if member.health != "up")
        raise Unavailable(f"no quorum: calls will time out until more are back of {silent}")
    if unsound := [m for m in found.members if m.health in ("disqualified", "duplicated")]:
        raise RlaError(f"{unsound[0].address} is {unsound[0].health}: {unsound[0].reason}")


def _show(found: Survey) -> None:
    up = sum(member.health == "up" for member in found.members)
    verdict = "has a quorum" if found.quorum else "has NO QUORUM"
    output.line(f"cluster {found.cluster} {verdict}: {up} of {len(found.members)} replicas up\n")
    output.table(["id", "address", "votes", "role", "latency", "health"], map(_row, found.members))
    output.line("" if found.pending else "\nno pending changes")
    where = {member.id: member.address for member in found.members}
    for change in found.pending:
        parts = [f"add {where[id]}" for id in change.add]
        parts += [f"remove {where[id]}" for id in change.remove]
        parts += [f"give {where[id]} {output.count(n, 'vote')}" for id, n in change.votes.items()]
        output.line(f"pending: {', '.join(parts) or 'no change of members or votes'}")
    if tombstones := found.reclaiming.tombstones:
        causes = [where[id] for id in found.reclaiming.waiting_for]
        causes += ["the pending change"] if found.pending else []
        waiting = f", waiting for {', '.join(causes)}" if causes else ""
        output.line(f"reclaiming: {output.count(tombstones, 'tombstone')}{waiting}")
    if not found.quorum and any(m.health in ("wiped", "disqualified") for m in found.members):
        output.line(
            "note: replacing a member needs a quorum. If none can come back, see "
            '"Recovering from a lost majority" in the operations manual'
        )
    for member in found.members:
        if member.health == "wiped" and member.role != "leaving":
            at = member.address
            output.line(f"note: {at} lost its data; take it in with `rla member replace {at} {at}`")
        elif member.health == "disqualified" and member.role != "leaving":
            at = member.address
            output.line(f"note: start {at} on an empty folder, then `rla member replace {at} {at}`")
    output.lines(f"note: {note}" for note in found.notes)


def _row(member: MemberReport) -> list[object]:
    latency = "-" if member.latency_ms is None else f"{member.latency_ms:.1f} ms"
    health = f"{member.health} ({member.reason})" if member.reason else member.health
    return [member.id, member.address, member.votes, member.role, latency, health]
