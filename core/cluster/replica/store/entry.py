"""One object at one replica: its state, and that state cut into pieces by age.

The pieces are the rows on disk and the deltas on the wire. A change rewrites only the newest
piece, and whoever has seen a version is sent only the pieces that are newer. A piece may hold half
of an update, so a receiver joins all the pieces that it is sent in one step.
"""

from bisect import bisect_right
from collections.abc import Sequence
from operator import itemgetter
from typing import Final, NamedTuple, Self

from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.frozen import evolve, frozen
from rla.core.lattices.encoded import (
    EncodedLattice,
    EncodedState,
    WireState,
    size_in_bytes,
)
from rla.core.machine.effects import Write

SNAPSHOT_BYTES: Final = 512
"""About how much memory an entry takes, beside its pieces."""


class Piece(NamedTuple):
    version: int
    wire: WireState
    size: int


@frozen
class Log:
    """Pieces, oldest first. Each change is in a piece of that change's version or a later one."""

    pieces: tuple[Piece, ...]
    size: int  # of all pieces
    live: int  # the size of what no later piece overwrites, when that was last measured


@frozen
class StoredEntry:
    """`state` is the join of the pieces in `log`."""

    type: ObjectType
    state: EncodedState = None
    version: int = 0  # the replica's version when this object last changed
    log: Log | None = None  # None while the whole state is one small or indivisible piece
    created: int = 0  # the version at which the replica first had the name, or 0 before this run
    generation: int = 0
    complete_since: int = 0
    """Whoever has this version can be brought up to date: nothing newer has been erased."""

    size: int = 0
    """Of its live data: no tombstones, and nothing that was overwritten. 0 without a log."""

    @classmethod
    def recovered(
        cls,
        object_type: ObjectType,
        stored: Sequence[tuple[int, WireState]],
        piece_bytes: int,
        generation: int = 0,
    ) -> Self:
        lattice, (version, newest) = object_type.lattice, stored[-1]
        state = lattice.load_all(wire for _, wire in stored)
        entry = cls(object_type, state, version, generation=generation, complete_since=version)
        if len(stored) == 1 and _is_one_piece(lattice, newest, piece_bytes):
            return entry
        pieces = tuple(Piece(version, wire, size_in_bytes(wire)) for version, wire in stored)
        log = Log(pieces, sum(piece.size for piece in pieces), 0)
        return evolve(entry, log=log, size=lattice.growth(None, state))

    def since(self, version: int) -> tuple[WireState, ...]:
        """What brings this object as it was at `version` up to date."""
        if version >= self.version:
            return ()
        if self.log is None:
            return (self.type.lattice.dump(self.state),)
        pieces = self.log.pieces
        newer = pieces[bisect_right(pieces, version, key=itemgetter(0)) :]
        return tuple([piece.wire for piece in newer])

    def grown(
        self, name: str, delta: EncodedState, version: int, piece_bytes: int
    ) -> tuple["StoredEntry", Write]:
        """The entry with `delta` joined in, and what that changes on disk."""
        lattice, text = self.type.lattice, self.type.text
        state = lattice.join(self.state, delta)
        if self.log is None:
            wire, log = lattice.dump(state), None
            if not _is_one_piece(lattice, wire, piece_bytes):
                size = size_in_bytes(wire)
                log = Log((Piece(version, wire, size),), size, size)
            write = Write(name, text, 0, ((version, wire),), False, self.generation)
            size = lattice.growth(None, state) if log else 0
            if log is None:
                return evolve(self, state=state, version=version), write
            return evolve(self, state=state, version=version, log=log, size=size), write
        log = _appended(lattice, self.log, delta, version, piece_bytes)
        first = len(log.pieces) - 1
        if lattice.overwrites and log.size > 2 * log.live + 4 * piece_bytes:
            compact = _compacted(lattice, log, state, piece_bytes)
            if 4 * compact.size < 3 * log.size:
                log, first = compact, 0
            else:  # not worth writing the object out again
                log = Log(log.pieces, log.size, compact.size)
        stored = tuple([(piece.version, piece.wire) for piece in log.pieces[first:]])
        write = Write(name, text, first, stored, first == 0, self.generation)
        size = self.size + lattice.growth(self.state, delta)
        return evolve(self, state=state, version=version, log=log, size=size), write

    def purged(self, name: str, before: int, writes: list[Write]) -> "StoredEntry":
        """Without the tombstones made before an epoch, nor anything that they overwrote."""
        lattice = self.type.lattice
        state = lattice.without_tombstones(self.state, before)
        if state is self.state:
            return self
        erased = lattice.difference(self.state, state)
        old = self.log.pieces if self.log else (_piece(lattice, self.state, self.version),)
        pieces, first, newest = list[Piece](), None, 0
        for piece in old:
            if (kept := lattice.without_keys(piece.wire, erased)) is not piece.wire:
                first, newest = len(pieces) if first is None else first, piece.version
                piece = Piece(piece.version, kept, size_in_bytes(kept))
            if kept or piece.version == self.version:  # the last piece keeps the version on disk
                pieces.append(piece)
        size, first = sum(piece.size for piece in pieces), min(first or 0, len(pieces) - 1)
        log = self.log and Log(tuple(pieces), size, min(size, self.log.live))
        stored = tuple([(piece.version, piece.wire) for piece in pieces[first:]])
        writes.append(Write(name, self.type.text, first, stored, True, self.generation))
        return evolve(self, state=state, log=log, complete_since=max(newest, self.complete_since))


def _is_one_piece(lattice: EncodedLattice, wire: WireState, piece_bytes: int) -> bool:
    return lattice.totally_ordered or size_in_bytes(wire) <= piece_bytes


def _piece(lattice: EncodedLattice, state: EncodedState, version: int) -> Piece:
    wire = lattice.dump(state)
    return Piece(version, wire, size_in_bytes(wire))


def _appended(
    lattice: EncodedLattice, log: Log, delta: EncodedState, version: int, piece_bytes: int
) -> Log:
    last, new = log.pieces[-1], _piece(lattice, delta, version)
    if last.size + new.size > piece_bytes:
        return Log(log.pieces + (new,), log.size + new.size, log.live)  # noqa: RUF005
    new = _piece(lattice, lattice.join(lattice.load(last.wire), delta), version)
    return Log(log.pieces[:-1] + (new,), log.size - last.size + new.size, log.live)  # noqa: RUF005


def _compacted(lattice: EncodedLattice, log: Log, state: EncodedState, piece_bytes: int) -> Log:
    """Drops what later pieces overwrote. Nothing moves to an earlier version, so `since` holds."""
    newest_first, kept = log.pieces[::-1], list[Piece]()
    parts = lattice.live_parts([piece.wire for piece in newest_first], state)
    for old, live in zip(newest_first, parts, strict=True):
        if live is None:
            continue
        piece = old if live is old.wire else Piece(old.version, live, size_in_bytes(live))
        if kept and kept[-1].size + piece.size <= piece_bytes:
            newer = kept.pop()
            piece = _piece(lattice, lattice.load_all([piece.wire, newer.wire]), newer.version)
        kept.append(piece)
    size = sum(piece.size for piece in kept)
    return Log(tuple(reversed(kept)), size, size)
