"""Wire format 1, which a replica speaks with clients and peers of the first release.

Its messages are the present ones without their last fields. What those fields bring is simply
missing: marks, the cutoff of a scan, moves, generations and epochs.
"""

import re
from typing import Final

from attrs import evolve

from rla.core import ProtocolError, RlaError
from rla.core.cluster.protocol import messages as m
from rla.core.cluster.protocol.claims import CLAIMS, CLAIMS_LATTICE
from rla.core.lattices.storable import decode_state, encode_state
from rla.core.machine.message import Message
from rla.core.machine.names import INTERNAL
from rla.core.view import View
from rla.transports.wire.bodies import Body

_FIELDS: Final[dict[type[Message], int]] = {
    m.Hello: 2,
    m.Status: 7,
    m.Enlist: 4,
    m.BatchRequest: 4,
    m.BatchResponse: 3,
    m.BatchCommit: 2,
    m.Scan: 7,
    m.Page: 5,
    m.Merge: 4,
    m.Watch: 2,
    m.Changed: 2,
}
_BODIES: Final = [Body(cls, fields, view_ids=False) for cls, fields in _FIELDS.items()]
_BY_TYPE: Final = dict(zip(_FIELDS, _BODIES, strict=True))

# A `Hello` says which later formats its sender speaks by adding these to its round, which no real
# round reaches. A replica takes off those that it knows of, and echoes the rest.
SPEAKS_2: Final = 1 << 60
SPEAKS_3: Final = 1 << 59
_OFFERS: Final = {1: 0, 2: SPEAKS_2, 3: SPEAKS_2 + SPEAKS_3}

_OLD_CLAIMS: Final = CLAIMS.text.removeprefix(INTERNAL)
_DELETED: Final = "name that was deleted, and that only an upgraded client can use as flag"
_CLAIMANT: Final = re.compile(r"[0-9a-f]+\.[0-9]+")


def downgraded(tagged: m.Format1) -> tuple[int, tuple[object, ...]]:
    """The number of the message's type, and its fields."""
    message = tagged.message
    if isinstance(message, m.Hello | m.Status | m.Scan | m.Merge):
        view = message.view
        if isinstance(view, View) and view.committed.moves:
            message = evolve(message, view=View(view.committed.unmoved, view.pending))
    match message:
        case m.Hello(round):
            message = evolve(message, round=round + _OFFERS[tagged.best])
        case m.Status(disqualified=str()):  # as a wiped replica, which also counts for nothing
            message = evolve(message, replica=f"{message.replica[:48]}-disqualified", view=None)
    body = _BY_TYPE[type(message)]
    fields = body.fields(message)
    match message:
        case m.BatchRequest():
            fields = (*fields[:3], [ask[:6] for ask in message.asks])
        case m.BatchResponse():
            fields = (*fields[:2], [_downgraded_answer(answer)[:8] for answer in message.answers])
        case m.Page():
            fields = (*fields[:2], list(map(_downgraded_record, message.records)), *fields[3:])
        case m.Merge():
            fields = (*fields[:3], list(map(_downgraded_record, message.records)))
    return body.number, fields


def _downgraded_record(record: m.Record) -> tuple[object, ...]:
    """A tombstone occurs only in a listing, which leaves it out as it does claims."""
    text = _OLD_CLAIMS if record.type.startswith(INTERNAL) else record.type
    return record.name, text, record.pieces


def _downgraded_answer(answer: m.Answer) -> m.Answer:
    if answer.outcome is not m.Outcome.SUPERSEDED:
        return answer
    return m.Answer(answer.name, m.Outcome.OTHER_TYPE, detail=_DELETED)


def _is_claim(text: str, claimant: str) -> bool:
    return " as " in text and _CLAIMANT.fullmatch(claimant) is not None


def upgraded(number: int, body: bytearray) -> m.Format1:
    if number >= len(_BODIES):
        raise ProtocolError(f"unknown message type {number}")
    message = _BODIES[number].read(body)
    assert isinstance(message, m.Translatable)
    match message:
        case m.Hello(round) | m.Status(round) if round >= SPEAKS_2:
            best = 3 if round >= _OFFERS[3] else 2
            message = evolve(message, round=round - _OFFERS[best])
            return m.Format1(message, best if isinstance(message, m.Hello) else 1)
        case m.BatchRequest():  # only the later rounds of a proposal ask for help
            asks = [ask._replace(limited=ask.help_since is None) for ask in message.asks]
            message = evolve(message, asks=tuple(asks))
        case m.Page() | m.Merge():
            message = evolve(message, records=tuple(map(upgraded_record, message.records)))
    return m.Format1(message)


def upgraded_record(record: m.Record) -> m.Record:
    """In format 1, claims had a type that a user's L-ADT could have too. Such an object is told
    by its keys, and loses the claims that were mixed into it."""
    if record.type != _OLD_CLAIMS:
        return record
    try:
        entries = decode_state(CLAIMS_LATTICE, CLAIMS.lattice.load_all(record.pieces))
        own = {k: v for k, v in entries.items() if not _is_claim(*k)}
    except (RlaError, RecursionError) as error:
        raise ProtocolError(f"malformed claims on {record.name!r}: {error}") from None
    if not own:
        return record._replace(type=CLAIMS.text)
    return record._replace(pieces=(CLAIMS.lattice.dump(encode_state(CLAIMS_LATTICE, own)),))
