"""Queues, in which the clients that contend for a name take turns.

Exclusion rests on compare-and-set alone. A queue only keeps its clients from outbidding each other,
and serves them in order. So it need not be exact, and it is kept in the replicas' memory only.

A client joins with a *ticket*, at its *usher*: the first member that is up. The usher gives
the ticket a place, which is above all that it has seen, and tells the client when its turn comes.
The client says when it leaves. A turn thus costs four messages, however long the queue is.

A client repeats its tickets, with their places, to every replica at each heartbeat. So any replica
can take over as the usher, in the same order. A ticket that is not repeated runs out, and those of
dead clients all do so at the same time.
"""

import enum
from typing import Final, NamedTuple

UNPLACED: Final = -1
FRONT: Final = 0
LONGEST_LIFETIME: Final = 3.0  # seconds, which is three heartbeats


class Wanted(enum.IntEnum):
    """What a queue is for. A name can have one of each. The values are bits of `Answer.queues`."""

    BALLOT = 1  # to change a compare-and-set register once
    LOCK = 2  # to hold the lock that it stands for


class Ticket(NamedTuple):
    id: str  # no other client has it
    name: str
    wanted: Wanted
    place: int = UNPLACED
    lifetime: float = LONGEST_LIFETIME  # for how long it lasts at the usher, unless it is repeated


class Standing(NamedTuple):
    """What an usher says of a ticket."""

    id: str
    place: int
    has_turn: bool
    handover: bytes = b""
    """With the turn: what the last client left for the next. That is the id of its last change,
    if it knows that this took effect."""
