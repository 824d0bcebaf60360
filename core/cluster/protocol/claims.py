"""How a new name gets its type, when clients may race to give it different ones.

Until an object exists, its name holds claims. A client that finds no claim of another type in the
stable round that delivers its own has won, and may create the object. Of two such rounds one sees
the other, so only one type is ever created. The object then takes the place of the claims.

When two clients see each other's claims, the one with the greater type withdraws at once. The
other withdraws a little later, since its rival may be dead, and the standing claims of two dead
clients would block the name for good. Each then waits a random time before it claims again, so
that no schedule can keep them in step.
"""

from collections.abc import Iterable
from typing import Final, cast

from rla.core.cluster.protocol.object_type import ObjectType, label_of
from rla.core.codec.codec import PRIMITIVES
from rla.core.collections.persistent import PersistentMap
from rla.core.frozen import evolve, frozen
from rla.core.lattices.encoded import EncodedParts, EncodedState, WireState
from rla.core.lattices.storable import MapOf, Max, decode_state, encode_state
from rla.core.machine.backoff import random_wait
from rla.core.machine.names import INTERNAL

CLAIMS_LATTICE: Final = MapOf(tuple[str, str], Max(int))  # (type, claimant) -> revision
CLAIMS: Final = ObjectType.of(INTERNAL + "claims", CLAIMS_LATTICE)
_PATIENCE: Final = 2  # rounds
_LONGEST_WAIT: Final = 16


def rivals(claims: EncodedState, text: str) -> WireState:
    """The claims of other types than this. A new `CASMap` may have one for each of many keys."""
    own = PRIMITIVES["str"].write(text)
    all = cast("EncodedParts", claims or PersistentMap())
    others = {key: revision for key, revision in all.items() if not key.startswith(own)}
    return CLAIMS.lattice.dump(PersistentMap(others) or None)


@frozen
class Claim:
    """One proposal's claim on a name. `revision` only grows, so replicas keep the latest."""

    type: str
    claimant: str
    revision: int = 1  # odd while the claim stands, even while it is withdrawn
    rival: str | None = None
    patience: int = _PATIENCE  # rounds to let pass before the next revision
    won: bool = False

    @property
    def stands(self) -> bool:
        return self.revision % 2 == 1

    @property
    def state(self) -> EncodedState:
        """This claim alone, as a state of CLAIMS."""
        return encode_state(CLAIMS_LATTICE, {(self.type, self.claimant): self.revision})

    def withdrawn(self) -> "Claim":
        revision = self.revision + self.stands
        wait = random_wait(f"{self.claimant} {revision}", revision // 2, _LONGEST_WAIT)
        return Claim(self.type, self.claimant, revision, self.rival, wait)

    def contest(self, pieces: Iterable[WireState]) -> "Claim":
        """What to send next, after a quorum showed these claims."""
        claims = decode_state(CLAIMS_LATTICE, CLAIMS.lattice.load_all(pieces))
        standing = (text for (text, _), revision in claims.items() if revision and revision % 2)
        rival = min((text for text in standing if text != self.type), default=None)
        claim = evolve(self, rival=rival)
        waiting = evolve(claim, patience=self.patience - 1)
        if not self.stands:
            if rival is not None:
                return claim
            return waiting if self.patience else Claim(self.type, self.claimant, self.revision + 1)
        if rival is None:
            return evolve(claim, won=True)
        return waiting if self.patience and self.type < rival else claim.withdrawn()

    def obstacle(self) -> str | None:
        if self.rival is None:
            return None
        return f"another client began to create it as {label_of(self.rival)} and has not finished"
