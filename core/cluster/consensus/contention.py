"""What a proposer does about rivals. Only progress and fairness depend on this.

A proposer that finds a rival at work, or others waiting, joins the name's queue, and bids when its
turn comes (protocol/queues.py). Even then it can be outbid: by a newcomer that has yet to find the
queue, or by a client of a release that has none. It then backs off for a random time.
"""

from typing import Final, NamedTuple

from rla.core.lattices.ballots import Accepted

_ROUNDS_PER_PAUSE: Final = 8
_SHORTEST_ROUND: Final = 0.001
_LONGEST_PAUSE: Final = 3.0
_WAITS_FOR_A_RIVAL: Final = (0.005, 0.02, 0.08, 0.15, 0.25)  # after these it may be dead


class Contention(NamedTuple):
    """What one batch of transactions has met with so far.

    Pauses grow only while nobody gets a change through. If they grew with every defeat, the client
    that had waited longest would be the least likely to win.
    """

    began: float = 0.0  # the batch, its turn, or since a pause, its latest try
    rounds: int = 0  # since then
    has_rebid: bool = False  # without a pause, since then
    has_lost: bool = False  # to a rival, so that it must wait for its turn
    ticket: str | None = None  # once it has joined the queue
    latest_change: int | None = None  # the register's, at the last pause
    stalls: int = 0  # pauses during which the register did not change
    waits: int = 0  # for a rival that has prepared a ballot, and has yet to use it

    def after_round(self) -> "Contention":
        return Contention(self.began, self.rounds + 1, *self[2:])

    def pausing(self, found: Accepted, chance: float, now: float) -> tuple["Contention", float]:
        """Returns the new state, and the seconds to pause. `chance` is random, from 0 to 1."""
        latest = max(found.changes, default=0)
        stalls = self.stalls + (latest == self.latest_change)
        round = max((now - self.began) / max(self.rounds, 1), _SHORTEST_ROUND)
        span = _ROUNDS_PER_PAUSE * round * 1.5 ** min(stalls, 20)
        pause = chance * min(span, _LONGEST_PAUSE / 2)
        return Contention(
            now + pause, ticket=self.ticket, latest_change=latest, stalls=stalls
        ), pause

    def waiting(self, now: float) -> "tuple[Contention, float] | None":
        """A rival may be further from the replicas than we are, and must not starve for that."""
        if self.waits == len(_WAITS_FOR_A_RIVAL):
            return None
        pause = _WAITS_FOR_A_RIVAL[self.waits]
        return self._replace(began=now + pause, rounds=0, waits=self.waits + 1), pause
