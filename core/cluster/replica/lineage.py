"""A replica's own runs, against which it checks the marks that it is shown (protocol/marks.py).

A quorum is safe because each replica remembers all that it acknowledged. A replica that is shown a
mark that its history lacks has forgotten something, or is one of two copies. It is disqualified for
good: it takes part in no round, and says why in its `Status`.
"""

from collections.abc import Iterable
from typing import Final

from rla.core.cluster.protocol.marks import Mark, Sightings
from rla.core.codec.codec import Codec
from rla.core.codec.values import codec_for
from rla.core.errors import InvalidValue
from rla.core.frozen import evolve, frozen
from rla.core.lattices.encoded import WireState
from rla.core.machine.effects import Write
from rla.core.machine.names import LINEAGE

_RUNS_KEPT: Final = 256
_RANDOM_BITS: Final = 32  # of a run's number, so that two copies of a folder begin different runs


@frozen
class Lineage:
    runs: tuple[Mark, ...] = ()  # oldest first, each with the version that it found on disk
    disqualified: str | None = None
    sightings: Sightings = ()  # of the other replicas, as last stored
    epoch: int = 0
    has_met_cluster: bool = False  # as in Membership, once a founder has stored it

    @property
    def run(self) -> int:
        return self.runs[-1].run

    def restarted(self, version: int, entropy: int) -> "Lineage":
        count = 1 + (self.run >> _RANDOM_BITS if self.runs else 0)
        run = count << _RANDOM_BITS | (entropy >> 64) % (1 << _RANDOM_BITS)
        return evolve(self, runs=(*self.runs[-_RUNS_KEPT:], Mark(run, version)))

    def shown(self, marks: Iterable[Mark], version: int) -> "Lineage":
        """Check marks against the history of a replica that is now at `version`."""
        for mark in marks:
            if mark.run == self.runs[-1].run and mark.version <= version:
                continue  # the usual case
            if not self.disqualified and (reason := self._contradiction(mark, version)):
                return evolve(self, disqualified=reason)
        return self

    def _contradiction(self, mark: Mark, version: int) -> str | None:
        for run, began_at in reversed(self.runs):
            if run == mark.run:
                if mark.version <= version:
                    return None
                return f"its data folder was rolled back, from version {mark.version} to {version}"
            version = began_at
        if mark.run >> _RANDOM_BITS < self.runs[0].run >> _RANDOM_BITS:
            return None  # too long ago to tell
        return "its data folder was rolled back or copied: it has also run from another state"

    def write(self, version: int) -> Write:
        return Write(LINEAGE, "", 0, ((version, WireState(_CODEC.encode(self))),), False)

    @staticmethod
    def read(write: Write) -> "Lineage":
        [(_, data)] = write.pieces
        if not isinstance(data, bytes):
            raise InvalidValue("the record of the replica's runs is malformed")
        return _CODEC.decode(data)


_CODEC: Final[Codec[Lineage]] = codec_for(Lineage)
