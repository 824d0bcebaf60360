"""What the replicas hold of a compare-and-set register, and what a round shows of it.

The state is the product of two maxima: the promised ballot, and the accepted value with its ballot.
Replicas only join these. All rests on one fact: of two stable rounds on a name, at least one sees
what the other sent. (Compare Chockler and Malkhi's ranked register, and CASPaxos.)
"""

from collections.abc import Hashable
from functools import lru_cache
from typing import Final, NamedTuple, cast

from rla.core.codec.codec import PRIMITIVES, collection, fixed_tuple
from rla.core.lattices.encoded import EncodedMax, EncodedState

_INTS: Final = PRIMITIVES["int"]
_ACCEPTED: Final = fixed_tuple(
    [_INTS, collection(tuple, _INTS), collection(tuple, PRIMITIVES["bytes"])]
)
SIDES: Final = EncodedMax(_INTS), EncodedMax(_ACCEPTED)
_STEP_BITS, _CLIENT_BITS, _COUNT_BITS = 48, 72, 48
REMEMBERED_CLIENTS: Final = 64


def ballot(number: int, client: int, step: int) -> int:
    """The three as one integer. No other client's ballot lies between it and the next integer."""
    return (number << _CLIENT_BITS | client % (1 << _CLIENT_BITS)) << _STEP_BITS | step


def number_of(ballot: int) -> int:
    return ballot >> _CLIENT_BITS + _STEP_BITS


def least_number(epoch: int) -> int:
    """A ballot's number begins with the epoch, and so is above all that has been erased."""
    return epoch << _COUNT_BITS


def epoch_of(ballot: int) -> int:
    return number_of(ballot) >> _COUNT_BITS


def _client_of(ballot: int) -> int:
    return (ballot >> _STEP_BITS) % (1 << _CLIENT_BITS)


class Accepted(NamedTuple):
    ballot: int = 0
    changes: tuple[int, ...] = ()
    """The id of each recent client's last change, oldest first: the ballot that first had it."""

    value: bytes | None = None

    @property
    def is_change(self) -> bool:
        """Whether its own ballot changed the value, rather than wrote an earlier one back."""
        return self.ballot in self.changes[-1:]

    def changed(self, ballot: int, value: bytes | None, acknowledged: int = 0) -> "Accepted":
        """The client of an `acknowledged` change knows that it took effect, and will never look for
        its id. So clients that take turns do not use up the room for ids."""
        client = _client_of(ballot)
        others = [id for id in self.changes if _client_of(id) != client]
        # Ids that have once filled the room must go on doing so, to show that some are forgotten.
        if others[-1:] == [acknowledged] and len(others) == len(self.changes):
            others.pop()
        return Accepted(ballot, (*others[1 - REMEMBERED_CLIENTS :], ballot), value)

    def includes(self, change: int) -> bool | None:
        """None if the ids do not reach back that far."""
        is_forgotten = len(self.changes) == REMEMBERED_CLIENTS and change < self.changes[0]
        return None if is_forgotten else change in self.changes


class Ballots(NamedTuple):
    promise: int = 0
    accepted: Accepted = Accepted()

    @staticmethod
    @lru_cache(maxsize=4)  # one step reads a state several times
    def of(state: Hashable) -> "Ballots":
        promise, accepted = cast("tuple[bytes | None, bytes | None]", state or (None, None))
        ballot, changes, value = (0, (), ()) if accepted is None else _ACCEPTED.decode(accepted)
        found = Accepted(ballot, changes, value[0] if value else None)
        return Ballots(0 if promise is None else _INTS.decode(promise), found)

    @property
    def has_open_ballot(self) -> bool:
        """Whether the promise is of a proposer that may have missed the accepted value."""
        return self.promise - self.accepted.ballot > 1

    def is_settled(self, *, agreed: bool) -> bool:
        """Whether every later ballot will build on the accepted value, given whether quorums hold
        exactly this state."""
        return agreed and not self.has_open_ballot


def encoded_promise(state: EncodedState) -> bytes:
    promise = state[0] if isinstance(state, tuple) else None
    return promise if isinstance(promise, bytes) else b""


def may_include(change: int, state: Hashable) -> bool:
    return Ballots.of(state).accepted.includes(change) is not False


def prepare(ballot: int) -> EncodedState:
    return _INTS.write(ballot), None


def accept(accepted: Accepted) -> EncodedState:
    """It also prepares the next ballot, so that this client's next change takes one round."""
    ballot, changes, value = accepted
    encoded = _ACCEPTED.write((ballot, changes, () if value is None else (value,)))
    return _INTS.write(ballot + 1), encoded
