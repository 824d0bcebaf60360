"""One object at one replica: its state, and that state cut into pieces by age.

The pieces are the rows on disk and the deltas on the wire. A change rewrites only the newest
piece, and whoever has seen a version is sent only the pieces that are newer. Pieces mean nothing
alone: a receiver joins all that it is sent in one step, so no update is ever seen in part.
"""

from bisect import bisect_right
from collections.abc import Sequence
from operator import itemgetter
from typing import Final, NamedTuple, Self

from attrs import frozen

from rla.core.cluster.protocol.effects import Write
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.encoding.lattices import EncodedLattice, EncodedState, WireState, size_in_bytes

PIECE_BYTES: Final = 512
"""Changes are joined into the newest piece while it stays this small."""


class Piece(NamedTuple):
    version: int
    plain: WireState
    weight: int


@frozen
class Log:
    pieces: tuple[Piece, ...]
    weight: int
    live: int  # the weight found not to be overwritten, when that was last looked at


@frozen
class Entry:
    kind: ObjectType
    state: EncodedState = None
    version: int = 0  # the replica's version when this object last changed
    log: Log | None = None  # None while the whole state is one small or indivisible piece

    @classmethod
    def recovered(cls, kind: ObjectType, stored: Sequence[tuple[int, WireState]]) -> Self:
        shape, (version, newest) = kind.shape, stored[-1]
        state = shape.load_all(plain for _, plain in stored)
        if len(stored) == 1 and _is_one_piece(shape, newest):
            return cls(kind, state, version)
        pieces = tuple(Piece(version, plain, size_in_bytes(plain)) for version, plain in stored)
        return cls(kind, state, version, Log(pieces, sum(piece.weight for piece in pieces), 0))

    def since(self, version: int) -> tuple[WireState, ...]:
        """What brings this object as it was at `version` up to date."""
        if version >= self.version:
            return ()
        if self.log is None:
            return (self.kind.shape.dump(self.state),)
        pieces = self.log.pieces
        newer = pieces[bisect_right(pieces, version, key=itemgetter(0)) :]
        return tuple([piece.plain for piece in newer])

    def grown(self, name: str, gain: EncodedState, version: int) -> tuple["Entry", Write]:
        kind, shape = self.kind, self.kind.shape
        state = shape.join(self.state, gain)
        if self.log is None:
            plain = shape.dump(state)
            log = None
            if not _is_one_piece(shape, plain):
                piece = Piece(version, plain, size_in_bytes(plain))
                log = Log((piece,), piece.weight, piece.weight)
            write = Write(name, kind.text, 0, ((version, plain),), False)
            return Entry(kind, state, version, log), write
        log = _appended(shape, self.log, gain, version)
        first = len(log.pieces) - 1
        if shape.overwrites and log.weight > 2 * log.live + 4 * PIECE_BYTES:
            compact = _compacted(shape, log)
            if 4 * compact.weight < 3 * log.weight:
                log, first = compact, 0
            else:  # not worth writing the object out again
                log = Log(log.pieces, log.weight, compact.weight)
        stored = tuple([(piece.version, piece.plain) for piece in log.pieces[first:]])
        return Entry(kind, state, version, log), Write(name, kind.text, first, stored, first == 0)


def _is_one_piece(shape: EncodedLattice, plain: WireState) -> bool:
    return shape.totally_ordered or size_in_bytes(plain) <= PIECE_BYTES


def _piece(shape: EncodedLattice, state: EncodedState, version: int) -> Piece:
    plain = shape.dump(state)
    return Piece(version, plain, size_in_bytes(plain))


def _appended(shape: EncodedLattice, log: Log, gain: EncodedState, version: int) -> Log:
    last, new = log.pieces[-1], _piece(shape, gain, version)
    if last.weight + new.weight > PIECE_BYTES:
        return Log(log.pieces + (new,), log.weight + new.weight, log.live)  # noqa: RUF005
    new = _piece(shape, shape.join(shape.load(last.plain), gain), version)
    weight = log.weight - last.weight + new.weight
    return Log(log.pieces[:-1] + (new,), weight, log.live)  # noqa: RUF005


def _compacted(shape: EncodedLattice, log: Log) -> Log:
    """Drops what later pieces overwrote. Nothing moves to an earlier version, so `since` holds."""
    kept: list[Piece] = []
    later = None
    for piece in reversed(log.pieces):
        live = shape.difference(shape.load(piece.plain), later)
        if live is None:
            continue
        later = shape.join(later, live)
        piece = _piece(shape, live, piece.version)
        if kept and kept[-1].weight + piece.weight <= PIECE_BYTES:
            newer = kept.pop()
            piece = _piece(shape, shape.join(live, shape.load(newer.plain)), newer.version)
        kept.append(piece)
    weight = sum(piece.weight for piece in kept)
    return Log(tuple(reversed(kept)), weight, weight)
