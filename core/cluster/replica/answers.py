"""A replica's half of a round on named objects: merge what was sent, answer with what is there."""

from collections.abc import Iterable

from rla.core.cluster.protocol.claims import CLAIMS, Claim
from rla.core.cluster.protocol.effects import Write
from rla.core.cluster.protocol.messages import Answer, Ask, Outcome
from rla.core.cluster.protocol.object_type import Registry
from rla.core.cluster.replica.objects import Objects
from rla.core.encoding.lattices import size_in_bytes
from rla.core.errors import LawViolation


def answer_all(
    objects: Objects, asks: Iterable[Ask], registry: Registry, writes: list[Write]
) -> tuple[Objects, tuple[Answer, ...]]:
    answers, room = [], objects.sizes.response_bytes
    for ask in asks:
        if room <= 0:
            answers.append(Answer(ask.name, Outcome.DEFERRED))
            continue
        try:
            objects, answer = _answer(objects, ask, registry, writes)
        except LawViolation as error:
            answer = Answer(ask.name, Outcome.JOIN_FAILED, detail=str(error))
        answers.append(answer)
        room -= sum(map(size_in_bytes, answer.pieces))
        room -= size_in_bytes(answer.help[1]) if answer.help else 0
    return objects, tuple(answers)


def _answer(
    objects: Objects, ask: Ask, registry: Registry, writes: list[Write]
) -> tuple[Objects, Answer]:
    name = ask.name
    entry = objects.entries.get(name)
    if entry and entry.type.text == ask.type:
        object_type = entry.type
    elif entry and entry.type != CLAIMS:
        return objects, Answer(name, Outcome.OTHER_TYPE, 0, entry.version, detail=entry.type.text)
    else:
        object_type, entry = registry.type(ask.type), None
    if unknown := object_type.unknown:
        if not registry.type(ask.type).unknown:
            raise LawViolation(f"the join of lattice {unknown!r} failed on its stored states")
        return objects, Answer(name, Outcome.UNKNOWN_LATTICE, detail=unknown)

    if ask.type == CLAIMS.text or (entry is None and ask.claim is not None):
        # With a claim, the sender does not know that the name is of its type: its delta must wait.
        claim = Claim(ask.type, *ask.claim).state if ask.claim else CLAIMS.lattice.load(ask.delta)
        objects = objects.merge(name, CLAIMS, claim, writes)
        claims = objects.entries.get(name)
        version, pieces = (claims.version, claims.since(0)) if claims else (0, ())
        return objects, Answer(name, Outcome.NOT_FOUND, 0, version, pieces)

    changes: list[Write] = []
    if ask.delta is not None:
        merged = objects.merge(name, object_type, object_type.lattice.load(ask.delta), changes)
        if changes:
            entry = merged.entries[name]
            if ask.limited and entry.log and entry.log.size > objects.sizes.object_bytes:
                return objects, Answer(name, Outcome.TOO_LARGE)
            objects = merged
            writes += changes
    if entry is None:
        return objects, Answer(name, Outcome.MERGED)

    help = None
    if ask.help_since is not None:
        committed = objects.committed(name)
        if committed and committed.version >= ask.help_since:
            help = committed.version, committed.since(ask.help_since)
    pieces, size = entry.since(ask.since), entry.log.size if entry.log else 0
    return objects, Answer(name, Outcome.MERGED, ask.since, entry.version, pieces, help, "", size)
