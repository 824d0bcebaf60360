"""A replica's half of a round on named objects: merge what was sent, answer with what is there."""

from collections.abc import Iterable
from typing import Final

from rla.core.cluster.protocol.claims import CLAIMS, Claim
from rla.core.cluster.protocol.effects import Write
from rla.core.cluster.protocol.messages import Answer, Ask, Outcome
from rla.core.cluster.protocol.object_type import Registry
from rla.core.cluster.replica.objects import Objects
from rla.core.encoding import limits
from rla.core.encoding.lattices import size_in_bytes
from rla.core.errors import LawViolation

REPLY_BYTES: Final = 8 * limits.MIB  # a reply ends with the answer that takes it past this


def answer_all(
    objects: Objects, asks: Iterable[Ask], registry: Registry, writes: list[Write]
) -> tuple[Objects, tuple[Answer, ...]]:
    answers, weight = [], 0
    for ask in asks:
        if weight >= REPLY_BYTES:
            answers.append(Answer(ask.name, Outcome.DEFERRED))
            continue
        try:
            objects, answer = _answer(objects, ask, registry, writes)
        except LawViolation as error:
            answer = Answer(ask.name, Outcome.JOIN_FAILED, detail=str(error))
        answers.append(answer)
        weight += sum(map(size_in_bytes, answer.pieces)) + (
            size_in_bytes(answer.help[1]) if answer.help else 0
        )
    return objects, tuple(answers)


def _answer(
    objects: Objects, ask: Ask, registry: Registry, writes: list[Write]
) -> tuple[Objects, Answer]:
    name = ask.name
    entry = objects.entries.get(name)
    if entry and entry.kind.text == ask.kind:
        kind = entry.kind
    elif entry and entry.kind != CLAIMS:
        return objects, Answer(name, Outcome.OTHER_TYPE, 0, entry.version, detail=entry.kind.text)
    else:
        kind, entry = registry.kind(ask.kind), None
    if kind.unknown:
        if not registry.kind(ask.kind).unknown:
            raise LawViolation(f"the join of lattice {kind.unknown!r} failed on its stored states")
        return objects, Answer(name, Outcome.UNKNOWN_LATTICE, detail=kind.unknown)

    if entry is None and ask.claim is not None:
        # The sender does not know that the name is of its kind, so its delta has to wait.
        claim = CLAIMS.shape.load(Claim(ask.kind, *ask.claim).plain)
        objects = objects.merge(name, CLAIMS, claim, writes)
        claims = objects.entries.get(name)
        version, pieces = (claims.version, claims.since(0)) if claims else (0, ())
        return objects, Answer(name, Outcome.NOT_FOUND, 0, version, pieces)

    if ask.delta is not None:
        changes: list[Write] = []
        merged = objects.merge(name, kind, kind.shape.load(ask.delta), changes)
        if changes:
            entry = merged.entries[name]
            if entry.log and entry.log.weight > limits.OBJECT_BYTES:
                return objects, Answer(name, Outcome.TOO_LARGE)
            objects = merged
            writes += changes
    if entry is None:
        return objects, Answer(name, Outcome.MERGED)

    help = None
    if ask.help_since is not None:
        learnt = objects.learnt(name)
        if learnt and learnt.version >= ask.help_since:
            help = learnt.version, learnt.since(ask.help_since)
    pieces, weight = entry.since(ask.since), entry.log.weight if entry.log else 0
    return objects, Answer(name, Outcome.MERGED, ask.since, entry.version, pieces, help, "", weight)
