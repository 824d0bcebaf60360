"""Generations and epochs: how a name is deleted, and when a tombstone may be erased.

Each name is at a *generation*, and its state is ordered first by that. Deleting a name raises its
generation; a deleted map key holds a tombstone. Both are made in some *epoch*, and both have to
stay for as long as anything older could come back.

The epoch rises only when every member has pulled from every other (replica/reclamation).
Every state that is sent is *born* in the least epoch of the answers that it came from, and a
replica refuses what was born below its *floor*, the epoch before its own. For a tombstone of
epoch e, docs/protocol.md shows that:

    before e + 2   it has reached a member, if it ever does
    before e + 3   every member has it, so every state born from then on includes it
    before e + 5   every member is in e + 4, and accepts no state that lacks it

From then on the tombstone is *void*: all treat it as absent, and erase it when they like.
"""

from typing import Final, NamedTuple

from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.errors import ProtocolError
from rla.core.lattices.storable import Flag
from rla.core.machine.names import INTERNAL

DELETED: Final = ObjectType.of(INTERNAL + "deleted", Flag())
"""The type of a name's tombstone. Claims, and then an object, of its generation take its place."""

_VOID_AFTER: Final = 5
_NUMBER_BITS: Final = 32  # a generation is an epoch, and then a number


class Origin(NamedTuple):
    """Where a client's knowledge of an object comes from."""

    generation: int
    born: int
    outdated: bool = False  # too old to send, until a replica shows that it has missed nothing


def floor(epoch: int) -> int:
    return epoch - 1


def horizon(epoch: int) -> int:
    """Tombstones made before this are void."""
    return epoch + 1 - _VOID_AFTER


def made_in(generation: int) -> int:
    return generation >> _NUMBER_BITS


def current(generation: int, epoch: int) -> int:
    """A void generation counts as 0, since nothing of an earlier one is left anywhere."""
    return generation if generation and made_in(generation) >= horizon(epoch) else 0


def next_generation(generation: int, epoch: int) -> int:
    return max(generation, epoch << _NUMBER_BITS) + 1


def checked(epoch: int) -> int:
    if not 0 <= epoch < 1 << 30:
        raise ProtocolError(f"{epoch} is no epoch that a cluster could have reached")
    return epoch


def check_generation(generation: int, epoch: int) -> None:
    if not 0 <= made_in(generation) <= epoch:
        raise ProtocolError(f"{generation} is no generation of this or an earlier epoch")
