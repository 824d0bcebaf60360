"""How a new name gets its type, when clients may race to give it different ones.

Until an object exists, its name holds claims. A client that finds no claim of another type in the
stable round that delivers its own may create the object. Of two such rounds, at least one sees the
other's claim, so only one type is ever created. The object then replaces the claims.

Clients that see each other's claims break the tie by type: the one with the greater type withdraws,
and waits until the object appears or the other claim is withdrawn too. The other client withdraws
after a few rounds, since the standing claims of two dead clients would block the name for good.
"""

from collections.abc import Iterable
from typing import Final

from attrs import evolve, frozen

from rla.core.cluster.protocol.object_type import ObjectType, label_of
from rla.core.encoding.lattices import EncodedState, WireState
from rla.core.encoding.storable import MapOf, Max, decode_state, encode_state

_LATTICE = MapOf(tuple[str, str], Max(int))  # (type, claimant) -> turn
_HOLD_ON: Final = 2
CLAIMS: Final = ObjectType.of("claims", _LATTICE)


@frozen
class Claim:
    """One proposal's claim on a name. `turn` only grows, so replicas keep the latest."""

    type: str
    claimant: str
    turn: int = 1  # odd while the claim stands, even while it is withdrawn
    rival: str | None = None
    held_on: int = 0  # rounds of this turn in which the claim stood despite a rival

    @property
    def stands(self) -> bool:
        return self.turn % 2 == 1

    @property
    def state(self) -> EncodedState:
        """This claim alone, as a state of CLAIMS."""
        return encode_state(_LATTICE, {(self.type, self.claimant): self.turn})

    def contest(self, pieces: Iterable[WireState], *, wanted: bool) -> "Claim | None":
        """The claim to send next, given the claims that quorums hold. None if the name is won."""
        claims = decode_state(_LATTICE, CLAIMS.lattice.load_all(pieces))
        standing = (text for (text, _), turn in claims.items() if turn and turn % 2)
        rival = min((text for text in standing if text != self.type), default=None)
        if self.stands and rival is None and wanted:
            return None
        holds_on = (
            self.stands and self.held_on < _HOLD_ON and rival is not None and self.type < rival
        )
        if wanted and holds_on:
            return evolve(self, rival=rival, held_on=self.held_on + 1)
        should_stand = wanted and rival is None
        return Claim(self.type, self.claimant, self.turn + (should_stand != self.stands), rival)

    def obstacle(self) -> str | None:
        if self.rival is None:
            return None
        return f"another client began to create it as {label_of(self.rival)} and has not finished"
