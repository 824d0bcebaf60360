"""A replica's half of a round on named objects: merge what was sent, answer with what is there."""

from collections.abc import Iterable

from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.claims import CLAIMS, Claim
from rla.core.cluster.protocol.epochs import DELETED
from rla.core.cluster.protocol.messages import NEVER_HAD, Answer, Ask, Outcome
from rla.core.cluster.protocol.object_type import Registry
from rla.core.cluster.replica.entry import Entry
from rla.core.cluster.replica.objects import Objects, is_placeholder
from rla.core.collections.copying import evolve
from rla.core.errors import LawViolation
from rla.core.lattices.encoded import size_in_bytes
from rla.core.lattices.table import EncodedTable
from rla.core.machine.effects import Write


def answer_all(
    objects: Objects, asks: Iterable[Ask], registry: Registry, unupgraded: str, writes: list[Write]
) -> tuple[Objects, tuple[Answer, ...]]:
    """`unupgraded` names the members that run an earlier release, if there are any."""
    answers, room = [], objects.sizes.response_bytes
    floor = epochs.floor(objects.upkeep.epoch)
    for ask in asks:
        if ask.verbose and (ages := objects.upkeep.ages.wanted()) is not objects.upkeep.ages:
            objects = evolve(objects, upkeep=evolve(objects.upkeep, ages=ages))
        if room <= 0:
            answer = Answer(ask.name, Outcome.DEFERRED)
        elif _is_below(floor, ask):
            answer = Answer(ask.name, Outcome.STALE)
        elif unupgraded and needs_release_2(ask.type, registry):
            answer = Answer(ask.name, Outcome.NOT_UPGRADED, detail=unupgraded)
        else:
            try:
                objects, answer = _answer(objects, ask, registry, writes)
            except LawViolation as error:
                answer = Answer(ask.name, Outcome.JOIN_FAILED, detail=str(error))
        answers.append(answer)
        room -= sum(map(size_in_bytes, answer.pieces))
        room -= size_in_bytes(answer.help[1]) if answer.help else 0
    return objects, tuple(answers)


def _is_below(floor: int, ask: Ask) -> bool:
    return ask.born is not None and ask.born < floor


def needs_release_2(text: str, registry: Registry) -> bool:
    """Whether the release of wire format 1 would not understand an entry of this type."""
    return text == DELETED.text or type(registry.type(text).lattice) is EncodedTable


def _answer(
    objects: Objects, ask: Ask, registry: Registry, writes: list[Write]
) -> tuple[Objects, Answer]:
    name, generation = ask.name, ask.generation
    entry = objects.entries.get(name)
    if generation or (entry and entry.generation):
        epochs.check_generation(generation, objects.upkeep.epoch)
        objects = objects.merge(name, DELETED, True, generation, writes)
        entry = objects.entries.get(name)
        asked = epochs.current(generation, objects.upkeep.epoch)
        if entry and objects.generation_of(entry) > asked:
            return objects, _superseded(objects, ask, asked, entry)

    version = entry.version if entry else 0
    if ask.type == DELETED.text:
        is_occupied = entry is not None and entry.type != DELETED
        return objects, Answer(name, Outcome.MERGED, 0, version, size=int(is_occupied))
    if entry and entry.type.text == ask.type:
        object_type = entry.type
    elif entry and not is_placeholder(entry.type.text):
        return objects, Answer(name, Outcome.OTHER_TYPE, 0, version, detail=entry.type.text)
    else:
        object_type, entry = registry.type(ask.type), None
    if unknown := object_type.unknown:
        if not registry.type(ask.type).unknown:
            raise LawViolation(f"the join of lattice {unknown!r} failed on its stored states")
        return objects, Answer(name, Outcome.UNKNOWN_LATTICE, detail=unknown)

    if ask.type == CLAIMS.text or (entry is None and ask.claim is not None):
        # With a claim, the sender does not know that the name is of its type: its delta must wait.
        claim = Claim(ask.type, *ask.claim).state if ask.claim else CLAIMS.lattice.load(ask.delta)
        objects = objects.merge(name, CLAIMS, claim, generation, writes)
        claims = objects.entries.get(name)
        version, pieces = (claims.version, claims.since(0)) if claims else (0, ())
        return objects, Answer(name, Outcome.NOT_FOUND, 0, version, pieces)

    if ask.delta is not None:
        changes: list[Write] = []
        delta = object_type.lattice.load(ask.delta)
        merged = objects.merge(name, object_type, delta, generation, changes)
        if changes:
            old, entry = entry, merged.entries[name]
            if ask.limited and _is_too_large(old, entry, objects.sizes.object_bytes):
                return objects, Answer(name, Outcome.TOO_LARGE)
            objects = merged
            writes += changes
    if entry is None:  # the version of a tombstone, so that the answer waits until that is on disk
        return objects, Answer(name, Outcome.MERGED, 0, version, generation=generation)
    return objects, _contents(objects, ask, entry)


def _is_too_large(old: Entry | None, new: Entry, limit: int) -> bool:
    """The limit is on live data. But an object travels in one message, so there is another on all
    that is stored, which only tombstones that cannot be erased yet can reach."""
    grows = new.size > (old.size if old else 0)
    return grows and (new.size > limit or (new.log is not None and new.log.size > 3 * limit))


def _contents(objects: Objects, ask: Ask, entry: Entry) -> Answer:
    since = 0 if ask.outdated and ask.since < entry.complete_since else ask.since
    help = None
    if ask.help_since is not None:
        committed = objects.committed(ask.name)
        if committed and committed.version >= max(ask.help_since, entry.complete_since):
            help = committed.version, committed.since(ask.help_since)
    pieces, size = entry.since(since), entry.size
    age = objects.upkeep.ages.of(entry.version) if ask.verbose else 0.0
    return Answer(
        ask.name, Outcome.MERGED, since, entry.version, pieces, help, "", size, ask.generation, age
    )


def _superseded(objects: Objects, ask: Ask, asked: int, entry: Entry) -> Answer:
    """With what the replica last had of the generation that was asked for, if it remembers. From
    that the client may learn that its change had no effect."""
    answer = Answer(ask.name, Outcome.SUPERSEDED, 0, entry.version, generation=entry.generation)
    last = objects.upkeep.last_of(ask.name, asked, entry.generation)
    if last is None:
        return answer
    if last.type.text != ask.type:
        return answer._replace(detail=NEVER_HAD)
    lacked = last.type.lattice.difference(last.type.lattice.load(ask.delta), last.state)
    pieces = last.since(0) if ask.verbose else ()
    return answer._replace(pieces=pieces, detail="" if lacked is None else NEVER_HAD)
