"""How long a proposer waits after it was outbid. Only progress and fairness depend on this."""

from typing import Final, NamedTuple

from rla.adt.ballots import Accepted

_SECONDS_PER_CLIENT: Final = 0.015  # a few rounds for each that contends
_LONGEST_PAUSE: Final = 2.0


class Contention(NamedTuple):
    """What one batch of transactions has met with so far.

    Pauses grow only while nobody gets a change through. If they grew with every defeat, the client
    that had waited longest would be the least likely to win.
    """

    has_rebid: bool = False  # without a pause, since the last one
    latest_change: int | None = None  # the register's, at the last pause
    stalls: int = 0  # pauses during which the register did not change

    def pausing(
        self, found: Accepted, own_change: int, chance: float
    ) -> tuple["Contention", float]:
        """Returns the new state, and the seconds to pause. `own_change` is the id of this client's
        last change, or 0, and `chance` is random, from 0 to 1."""
        latest = max(found.changes, default=0)
        stalls = self.stalls + (latest == self.latest_change)
        rivals = sum(id > own_change for id in found.changes) if own_change else 1
        span = min(_SECONDS_PER_CLIENT * (1 + rivals) * 1.5 ** min(stalls, 20), _LONGEST_PAUSE)
        # A client that has only just lost its ballot lets the winner finish.
        least = span if self == Contention() else 0.0
        return Contention(False, latest, stalls), least + chance * span
