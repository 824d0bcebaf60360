"""How a new name gets its type, when clients may race to give it different ones.

Until an object exists, its name holds claims. A client that finds no claim of another kind in the
stable round that delivers its own may create the object. Of two such rounds one sees the other,
so only one kind is ever created; the object then takes the place of the claims.

Clients that see each other's claims break the tie by kind: the greater withdraws and waits, until
the object appears or the other claim is withdrawn too. The lesser holds on only briefly, since its
rival may be dead, and the standing claims of two dead clients would block the name for good.
"""

from collections.abc import Iterable
from typing import Final

from attrs import evolve, frozen

from rla.core.cluster.protocol.object_type import ObjectType, label_of
from rla.core.encoding.lattices import WireState
from rla.core.encoding.storable import MapOf, Max

_LATTICE = MapOf(tuple[str, str], Max(int))  # (kind, claimant) -> turn
_HOLD_ON: Final = 2
CLAIMS: Final = ObjectType.of("claims", _LATTICE)


@frozen
class Claim:
    kind: str
    claimant: str
    turn: int = 1  # odd while the claim stands, even while it is withdrawn
    rival: str | None = None
    held_on: int = 0  # contests, in this turn

    @property
    def stands(self) -> bool:
        return self.turn % 2 == 1

    @property
    def plain(self) -> WireState:
        """This claim alone, as a state of CLAIMS."""
        return CLAIMS.shape.dump(_LATTICE._pack({(self.kind, self.claimant): self.turn}))

    def contest(self, pieces: Iterable[WireState], *, wanted: bool) -> "Claim | None":
        """What to send next, after a quorum showed these claims. None once the name is won."""
        claims = _LATTICE._unpack(CLAIMS.shape.load_all(pieces))
        standing = (kind for (kind, _), turn in claims.items() if turn and turn % 2)
        rival = min((kind for kind in standing if kind != self.kind), default=None)
        if self.stands and rival is None and wanted:
            return None
        holds_on = (
            self.stands and self.held_on < _HOLD_ON and rival is not None and self.kind < rival
        )
        if wanted and holds_on:
            return evolve(self, rival=rival, held_on=self.held_on + 1)
        should_stand = wanted and rival is None
        return Claim(self.kind, self.claimant, self.turn + (should_stand != self.stands), rival)

    def obstacle(self) -> str | None:
        if self.rival is None:
            return None
        return f"another client began to create it as {label_of(self.rival)} and has not finished"
