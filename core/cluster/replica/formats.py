"""Which of a replica's peers speak wire format 1, as they do during a rolling upgrade.

The wire's edge translates the messages. But `encode` has no connection to go by, so the replica
tags what it sends to those peers as `Format1`. That way every transport can be upgraded in place.
"""

from attrs import frozen

from rla.core.cluster.protocol.configuration import ClusterView, view_id
from rla.core.cluster.protocol.messages import (
    BatchRequest,
    Format1,
    Hello,
    Merge,
    Ping,
    Scan,
    Translatable,
)
from rla.core.collections.copying import evolve
from rla.core.machine.effects import Send
from rla.core.machine.message import Message
from rla.core.view import View


@frozen
class Formats:
    """An accepted connection speaks the format of its last message. An address that we dial is
    greeted in format 1, which every release reads, until it answers in the present one."""

    old: frozenset[str | int] = frozenset()
    current: frozenset[str] = frozenset()  # addresses

    def hearing(self, source: str | int, message: Message) -> "Formats":
        if type(message) is Format1 and not message.upgradable:
            if source in self.old:
                return self
            return Formats(self.old | {source}, self.current - {source})
        if isinstance(source, str) and source not in self.current:
            return Formats(self.old - {source}, self.current | {source})
        return self.forgetting(source) if source in self.old else self

    def forgetting(self, source: str | int) -> "Formats":
        return Formats(self.old - {source}, self.current - {source})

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
