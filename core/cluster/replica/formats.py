"""Which of a replica's peers speak wire format 1, as they do during a rolling upgrade.

The wire's edge translates the messages. But `encode` has no connection to go by, so the replica
tags what it sends to those peers as `Format1`. That way every transport can be upgraded in place.
"""

from collections.abc import Iterable

from attrs import frozen

from rla.core.cluster.protocol.configuration import ClusterView, addresses_of, view_id
from rla.core.cluster.protocol.epochs import DELETED
from rla.core.cluster.protocol.messages import (
    BatchRequest,
    Format1,
    Hello,
    Merge,
    Ping,
    Record,
    Scan,
    Translatable,
)
from rla.core.cluster.protocol.object_type import Registry
from rla.core.collections.copying import evolve
from rla.core.errors import ProtocolError
from rla.core.machine.effects import Send
from rla.core.machine.message import Message
from rla.core.view import View


@frozen
class Formats:
    """An accepted connection speaks the format of its last message. An address that we dial is
    sent `Hello` in format 1, which every release reads, until it answers in the present one."""

    old: frozenset[str | int] = frozenset()
    current: frozenset[str] = frozenset()  # addresses
    unupgraded: frozenset[str] = (
        frozenset()
    )  # addresses that last answered in format 1, even if down

    def hearing(self, source: str | int, message: Message) -> "Formats":
        is_old = type(message) is Format1 and not message.upgradable
        if isinstance(source, int):
            if is_old == (source in self.old):
                return self
            return evolve(self, old=self.old ^ {source})
        if source in (self.old if is_old else self.current):
            return self
        if is_old:
            return Formats(self.old | {source}, self.current - {source}, self.unupgraded | {source})
        return Formats(self.old - {source}, self.current | {source}, self.unupgraded - {source})

    def forgetting(self, source: str | int) -> "Formats":
        return evolve(self, old=self.old - {source}, current=self.current - {source})

    def unupgraded_in(self, view: ClusterView) -> str:
        """The addresses of the members that run an earlier release, for an error."""
        if not self.unupgraded:
            return ""
        return ", ".join(sorted(self.unupgraded.intersection(addresses_of(view))))

    def tagged(self, send: Send, view: ClusterView | None) -> Send | None:
        """What to send in place of `send`. None drops it, as the network might."""
        to, message = send.to, send.message
        if to not in self.old and (isinstance(to, int) or to in self.current):
            return send
        if isinstance(message, Hello | Ping):
            return Send(to, Format1(Hello(message.round, view), upgradable=True))
        if to not in self.old or not isinstance(message, Translatable):
            return None
        if isinstance(message, Scan | Merge) and isinstance(message.view, int):
            if view is None or message.view != view_id(view):
                return None
            message = evolve(message, view=view)
        return Send(to, Format1(message))


def untagged(tagged: Format1, ours: ClusterView | None) -> Translatable:
    """Format 1 cannot tell of moves. They change no quorum, so its sender is taken to know them."""
    message = tagged.message
    if ours and ours.committed.moves and isinstance(message, BatchRequest | Scan | Merge):
        theirs = message.view
        if isinstance(theirs, View) and theirs.committed.cluster == ours.committed.cluster:
            moved = theirs.committed.with_moves(ours.committed.moves)
            return evolve(message, view=View(moved, theirs.pending))
    return message


def needs_format_2(text: str, registry: Registry) -> bool:
    """Whether the release of wire format 1 would not understand an entry of this type."""
    return text == DELETED.text or registry.type(text).lattice.deletes_keys


def check_fits_format_1(records: Iterable[Record], registry: Registry, epoch: int) -> None:
    """A transfer or a backup in wire format 1 would drop generations, and cannot read maps."""
    if epoch or any(each.generation or needs_format_2(each.type, registry) for each in records):
        raise ProtocolError("this cluster has maps or deletions: upgrade rla to copy its objects")
