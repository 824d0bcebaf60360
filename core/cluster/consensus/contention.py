"""How long a proposer waits after it was outbid. Only progress and fairness depend on this."""

from typing import Final, NamedTuple

from rla.core.lattices.ballots import Accepted

_ROUNDS_PER_CLIENT: Final = 4  # that a pause allows for each rival
_SHORTEST_ROUND: Final = 0.001
_LONGEST_PAUSE: Final = 3.0
_WAITS_FOR_A_RIVAL: Final = (0.005, 0.02, 0.08, 0.15, 0.25)  # after these it may be dead


class Contention(NamedTuple):
    """What one batch of transactions has met with so far.

    Pauses grow only while nobody gets a change through. If they grew with every defeat, the client
    that had waited longest would be the least likely to win.
    """

    began: float = 0.0  # the batch, or since a pause, its latest try
    rounds: int = 0  # since then
    has_rebid: bool = False  # without a pause, since the last one
    latest_change: int | None = None  # the register's, at the last pause
    stalls: int = 0  # pauses during which the register did not change
    waits: int = 0  # for a rival that has prepared a ballot, and has yet to use it

    def pausing(
        self, found: Accepted, own_change: int, chance: float, now: float
    ) -> tuple["Contention", float]:
        """Returns the new state, and the seconds to pause. `own_change` is the id of this client's
        last change, or 0, and `chance` is random, from 0 to 1."""
        latest = max(found.changes, default=0)
        stalls = self.stalls + (latest == self.latest_change)
        rivals = sum(id > own_change for id in found.changes) if own_change else 1
        round = max((now - self.began) / max(self.rounds, 1), _SHORTEST_ROUND)
        span = _ROUNDS_PER_CLIENT * round * (1 + rivals) * 1.5 ** min(stalls, 20)
        # A client that has only just lost its ballot lets the winner finish.
        share = chance + (self.latest_change is None and not self.has_rebid)
        pause = share * min(span, _LONGEST_PAUSE / 2)
        return Contention(now + pause, 0, False, latest, stalls), pause

    def waiting(self, now: float) -> "tuple[Contention, float] | None":
        """A rival may be further from the replicas than we are, and must not starve for that."""
        if self.waits == len(_WAITS_FOR_A_RIVAL):
            return None
        pause = _WAITS_FOR_A_RIVAL[self.waits]
        return self._replace(began=now + pause, rounds=0, waits=self.waits + 1), pause
