"""A replica's half of a round on named objects: merge what was sent, answer with what is there.

This is lines 16 and 17 of the paper, for each name in a request. The first of these that applies is
the answer's outcome:

    DEFERRED          the response is already full
    STALE             what was sent was born below the floor, and may hold something erased
    NOT_UPGRADED      some member runs a release that could not follow this
    SUPERSEDED        the name has been deleted since the generation that the sender knows
    OTHER_TYPE        the name has an object of another type
    UNKNOWN_LATTICE   the object's custom lattice is not registered here
    NOT_FOUND         there is no object yet, and the sender's claim is stored in place of its delta
    DEFERRED          the answer would be a large whole state, and the sender asked to be spared it
    JOIN_FAILED       the custom lattice's join raised an error
    TOO_LARGE         the update would take the object past the limit on its size
    MERGED            the delta is joined in, and the answer has all that the sender may lack

With every outcome but MERGED, the delta is dropped.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from rla.core.cluster.protocol import epochs, keys
from rla.core.cluster.protocol.claims import CLAIMS, Claim, rivals
from rla.core.cluster.protocol.epochs import DELETED
from rla.core.cluster.protocol.messages import MERGED, NEVER_HAD, Answer, Ask, Outcome
from rla.core.cluster.protocol.object_type import ObjectType, Registry
from rla.core.cluster.replica.ages import Ages
from rla.core.cluster.replica.formats import begins_refused_change, too_old_for
from rla.core.cluster.replica.queues import Queues
from rla.core.cluster.replica.reclamation.ledger import Ledger
from rla.core.cluster.replica.store import patches
from rla.core.cluster.replica.store.entry import StoredEntry
from rla.core.cluster.replica.store.objects import EntryChange, Objects, is_placeholder
from rla.core.errors import LawViolation
from rla.core.lattices.encoded import OVERHEAD, size_in_bytes
from rla.core.machine.names import INTERNAL


class Circumstances(NamedTuple):
    """What an answer depends on, beside the objects."""

    registry: Registry
    ledger: Ledger
    ages: Ages
    queues: Queues
    peer: int  # the connection that asks
    unupgraded: Mapping[str, int]  # the wire format of each member that may be behind
    format: int  # that the sender speaks


def answer_all(
    objects: Objects, asks: Iterable[Ask], given: Circumstances, changes: list[EntryChange]
) -> tuple[Objects, tuple[Answer, ...]]:
    answers, room, floor = [], objects.sizes.response_bytes, epochs.floor(objects.epoch)
    for ask in asks:
        if room <= 0:
            answer = Answer(ask.name, Outcome.DEFERRED)
        elif floor > 0 and _is_below(floor, ask):
            answer = Answer(ask.name, Outcome.STALE)
        elif given.unupgraded and (old := too_old_for(ask.type, given.unupgraded, given.registry)):
            answer = Answer(ask.name, Outcome.NOT_UPGRADED, detail=old)
        elif given.format == 2 and begins_refused_change(
            ask.name, objects.retired, objects.entries
        ):
            who = "this client, since the cluster has had a CASMap"
            answer = Answer(ask.name, Outcome.NOT_UPGRADED, detail=who)
        else:
            earlier = len(changes)
            try:
                objects, answer = _answer(objects, ask, given, changes)
            except LawViolation as error:
                del changes[earlier:]
                answer = Answer(ask.name, Outcome.JOIN_FAILED, detail=str(error))
        answers.append(answer)
        for piece in answer.pieces:
            room -= len(piece) + OVERHEAD if isinstance(piece, bytes) else size_in_bytes(piece)
        if answer.help or answer.census:
            room -= size_in_bytes(answer.help) + len(answer.census)
    return objects, tuple(answers)


def _is_below(floor: int, ask: Ask) -> bool:
    return ask.born is not None and ask.born < floor


def _answer(
    objects: Objects, ask: Ask, given: Circumstances, changes: list[EntryChange]
) -> tuple[Objects, Answer]:
    name, entry = ask.name, objects.entries.get(ask.name)
    if entry is not None and _is_plain(ask, entry):
        object_type, version, map = entry.type, entry.version, None
    else:
        objects, found = _look_up(objects, ask, given, changes)
        if isinstance(found, Answer):
            return objects, found
        (object_type, entry, version), map = found, keys.map_of(name)
    if entry and entry.size and patches.must_defer(ask, entry, objects.sizes):
        return objects, Answer(name, Outcome.DEFERRED, size=entry.size)
    if ask.delta is not None:
        delta, earlier = object_type.lattice.load(ask.delta), len(changes)
        merged = objects.merge(name, object_type, delta, ask.generation, changes)
        if merged is not objects:
            old, entry = entry, merged.entries[name]
            if ask.limited and _is_too_large(old, entry, objects.sizes.object_bytes):
                del changes[earlier:]
                return objects, Answer(name, Outcome.TOO_LARGE)
            objects = merged
    if entry is None:  # the version of a tombstone, so that the answer waits until that is on disk
        answer = Answer(name, MERGED, 0, version, generation=ask.generation)
    else:
        answer = _contents(objects, ask, entry, given.ages)
        if ask.sketch or ask.census:
            objects, answer = patches.abridged(objects, ask, entry, answer)
    if ask.verbose and given.queues:
        answer = answer._replace(queues=given.queues.waited_in(name, given.peer))
    if map:
        is_due = entry is not None and given.ledger.is_due(name, entry)
        answer = answer._replace(is_due=is_due, retired=objects.retired)
    return objects, answer


def _is_plain(ask: Ask, entry: StoredEntry) -> bool:
    """The usual case, in which `_look_up` would find just this entry: it has the type that is asked
    for, was never deleted, and is neither a key nor a placeholder."""
    text = entry.type.text
    is_same = text == ask.type and not (ask.generation or entry.generation or entry.type.unknown)
    return is_same and text[0] != INTERNAL and keys.SEPARATOR not in ask.name


def _look_up(
    objects: Objects, ask: Ask, given: Circumstances, changes: list[EntryChange]
) -> tuple[Objects, Answer | tuple[ObjectType, StoredEntry | None, int]]:
    """The object to merge into, if it exists, with its type and version. Or else the answer that
    says why there is none.

    A key of a `CASMap` has the generation, the type and the claims of its map, which is its home.
    """
    name, generation, registry, map = (
        ask.name,
        ask.generation,
        given.registry,
        keys.map_of(ask.name),
    )
    home = map or name
    entry = objects.entries.get(home)
    if generation or (entry and entry.generation):
        # To be asked for a later generation is to be told of the deletion that began it.
        epochs.check_generation(generation, objects.epoch)
        objects = objects.merge(home, DELETED, True, generation, changes)
        entry, asked = objects.entries.get(home), epochs.current(generation, objects.epoch)
        if entry and objects.generation_of(entry) > asked:
            last = given.ledger.last_of(name, asked, entry.generation, objects.epoch)
            return objects, _superseded(ask, entry, last)

    version = entry.version if entry else 0
    if ask.type == DELETED.text:  # a deletion, which needs to know only whether anything is there
        is_occupied = entry is not None and entry.type != DELETED
        return objects, Answer(name, MERGED, 0, version, size=int(is_occupied))
    wanted = keys.map_type(ask.type).text if map and ask.type != CLAIMS.text else ask.type
    if entry and entry.type.text != wanted:
        if not is_placeholder(entry.type.text):
            return objects, Answer(name, Outcome.OTHER_TYPE, 0, version, detail=entry.type.text)
        entry = None
    object_type = entry.type if entry and not map else registry.type(ask.type)
    if unknown := object_type.unknown:
        if not registry.type(ask.type).unknown:
            raise LawViolation(f"the join of lattice {unknown!r} failed on its stored states")
        return objects, Answer(name, Outcome.UNKNOWN_LATTICE, detail=unknown)

    if ask.type == CLAIMS.text or (entry is None and ask.claim is not None):
        # With a claim, the sender does not know that the name is of its type: its delta must wait.
        claim = Claim(ask.type, *ask.claim).state if ask.claim else CLAIMS.lattice.load(ask.delta)
        objects = objects.merge(home, CLAIMS, claim, generation, changes)
        claims = objects.entries.get(home)
        version, state = (claims.version, claims.state) if claims else (0, None)
        return objects, Answer(name, Outcome.NOT_FOUND, 0, version, (rivals(state, ask.type),))

    if map:
        entry, version = objects.entries.get(name), objects.version_of_key(name)
    return objects, (object_type, entry, version)


def _is_too_large(old: StoredEntry | None, new: StoredEntry, limit: int) -> bool:
    """The limit is on live data. But an object travels in one message, so there is another on all
    that is stored, which only tombstones that cannot be erased yet can reach."""
    grows = new.size > (old.size if old else 0)
    return grows and (new.size > limit or (new.log is not None and new.log.size > 3 * limit))


def _contents(objects: Objects, ask: Ask, entry: StoredEntry, ages: Ages) -> Answer:
    since = patches.since_for(ask, entry) if ask.outdated else ask.since
    help = None
    if ask.help_since is not None:
        committed = objects.committed(ask.name)
        if committed and committed.version >= max(ask.help_since, entry.complete_since):
            help = committed.version, committed.since(ask.help_since)
    version, pieces = entry.version, entry.since(since)
    age = ages.of(version) if ask.verbose else 0.0
    return Answer(
        ask.name, MERGED, since, version, pieces, help, "", entry.size, ask.generation, age
    )


def _superseded(ask: Ask, entry: StoredEntry, last: StoredEntry | None) -> Answer:
    """`last` is what the replica last had of the generation that was asked for, if it remembers.
    From that the client may learn that its change had no effect."""
    answer = Answer(ask.name, Outcome.SUPERSEDED, 0, entry.version, generation=entry.generation)
    if last is None:
        return answer
    if last.type.text != ask.type:
        return answer._replace(detail=NEVER_HAD)
    lacked = last.type.lattice.difference(last.type.lattice.load(ask.delta), last.state)
    pieces = last.since(0) if ask.verbose else ()
    return answer._replace(pieces=pieces, detail="" if lacked is None else NEVER_HAD)
