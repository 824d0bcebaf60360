"""Which of a replica's peers speak an earlier wire format, as they do during a rolling upgrade.

The wire's edge translates the messages. But `encode` has no connection to go by, so the replica
tags what it sends to those peers as `Format1` or `Format2`. That way every transport can be
upgraded in place.
"""

from collections.abc import Iterable, Mapping
from typing import Final

from rla.core.cluster.protocol.configuration import ClusterView, addresses_of, view_id
from rla.core.cluster.protocol.epochs import DELETED
from rla.core.cluster.protocol.keys import is_key_type, map_of
from rla.core.cluster.protocol.messages import (
    WIRE_VERSION,
    Arriving,
    BatchRequest,
    Format1,
    Format2,
    Hello,
    Merge,
    Page,
    Ping,
    Pong,
    Record,
    Scan,
    Translatable,
)
from rla.core.cluster.protocol.object_type import RESERVATIONS, Registry
from rla.core.collections.persistent import PersistentMap
from rla.core.errors import ProtocolError
from rla.core.frozen import evolve, frozen
from rla.core.machine.effects import Send
from rla.core.machine.message import Message
from rla.core.view import View

_UNSURE: Final = "unless that is done: it has not answered since it ran an earlier release"


@frozen
class Formats:
    """An accepted connection speaks the format of its last message. An address that we dial is sent
    `Hello` in format 1, which every release reads, until it answers in the best that it has."""

    spoken: PersistentMap[str | int, int] = PersistentMap()  # by open connections, where known
    behind: PersistentMap[str, int] = PersistentMap()  # by addresses, when they last answered

    def of(self, peer: str | int) -> int | None:
        return self.spoken.get(peer) or (WIRE_VERSION if isinstance(peer, int) else None)

    def is_current(self, peer: str | int) -> bool:
        """The usual case of `of`: an accepted connection that speaks the present format."""
        return type(peer) is int and peer not in self.spoken

    def hearing(self, source: str | int, message: Message) -> "Formats":
        format = WIRE_VERSION
        if isinstance(message, (Format1, Format2)):
            format = message.best if isinstance(message, Format1) else 2
        elif self.is_current(source):
            return self
        if format == self.of(source):
            return self
        behind = self.behind
        if isinstance(source, str):
            behind = behind.set(source, format) if format < WIRE_VERSION else behind.delete(source)
        return Formats(self.spoken.set(source, format), behind)

    def forgetting(self, source: str | int) -> "Formats":
        return Formats(self.spoken.delete(source), self.behind)

    def unupgraded_in(self, view: ClusterView) -> dict[str, int]:
        """The format of each member that may be behind, by what an error calls that member. One
        whose connection has closed may have been upgraded since, and the error says so."""
        if not self.behind:
            return {}
        behind = [at for at in addresses_of(view) if at in self.behind]
        sure = {at: self.behind[at] for at in behind if at in self.spoken}
        return sure | {f"{at} ({_UNSURE})": self.behind[at] for at in behind if at not in sure}

    def tagged(self, send: Send, view: ClusterView | None) -> Send | None:
        """What to send in place of `send`. None drops it, as the network might."""
        to, message, format = send.to, send.message, self.of(send.to)
        if format == WIRE_VERSION:
            return send
        if isinstance(message, Scan) and message.all_timers:  # they come only with their writes
            message = evolve(message, since=0)
        if format == 2:
            if isinstance(message, Translatable | Ping | Pong | Arriving):
                return Send(to, Format2(message))
            return None
        if isinstance(message, Hello | Ping):
            return Send(to, Format1(Hello(message.round, view), best=WIRE_VERSION))
        if format is None or not isinstance(message, Translatable):
            return None
        if isinstance(message, Scan | Merge) and isinstance(message.view, int):
            if view is None or message.view != view_id(view):
                return None
            message = evolve(message, view=view)
        return Send(to, Format1(message))


def untagged(tagged: Format1 | Format2, ours: ClusterView | None) -> Message:
    """Format 1 cannot tell of moves. They change no quorum, so its sender is taken to know them."""
    message = tagged.message
    if isinstance(tagged, Format2):
        return message
    if ours and ours.committed.moves and isinstance(message, BatchRequest | Scan | Merge):
        theirs = message.view
        if isinstance(theirs, View) and theirs.committed.cluster == ours.committed.cluster:
            moved = theirs.committed.with_moves(ours.committed.moves)
            return evolve(message, view=View(moved, theirs.pending))
    return message


def _format_needed(text: str, registry: Registry) -> int:
    """The first wire format whose releases understand an entry of this type."""
    if is_key_type(text):
        return 3
    return 2 if text == DELETED.text or registry.type(text).lattice.deletes_keys else 1


def too_old_for(text: str, unupgraded: Mapping[str, int], registry: Registry) -> str:
    """The members that could not follow a call on this type, for an error."""
    needed = _format_needed(text, registry)
    return ", ".join(member for member, format in unupgraded.items() if format < needed)


def begins_refused_change(name: str, retired: int, stored: Iterable[str]) -> bool:
    """Whether an update of this name begins a change of members whose transfer `checked_copy` would
    refuse in format 2. Once proposed, it could not be taken back, even if it added old replicas."""
    if name != RESERVATIONS:
        return False
    return bool(retired) or any(map(map_of, stored))


def checked_copy(format: int, page: Page, registry: Registry, *, may_be_stored: bool) -> Page:
    """Refuse a transfer or a backup in a format that would leave something out. Once a key has
    gone, that includes its retired version.

    A client of format 2 soon forgets why its connection was closed. So unless replicas may store
    the page, it gets a first record that it cannot read, and whose type it quotes as it gives up.
    """
    needed = [3 if page.retired else 2 if page.epoch else 1]
    needed += [
        max(_format_needed(it.type, registry), 2 if it.generation else 1) for it in page.records
    ]
    if format >= max(needed):
        return page
    lacking = "maps or deletions" if format == 1 else "had a CASMap"
    reason = f"this cluster has {lacking}: upgrade rla to copy its objects"
    if format == 1 or may_be_stored:
        raise ProtocolError(reason)
    return evolve(page, records=(Record("", reason, ()), *page.records))
