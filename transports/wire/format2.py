"""Wire format 2, which a replica speaks with clients and peers of that release.

Its messages are the present ones without those of queues, and without the last fields of some.
"""

from typing import Final

from attrs import evolve

from rla.core import ProtocolError
from rla.core.cluster.protocol import messages as m
from rla.core.machine.message import Message
from rla.core.node.envelope import Envelope
from rla.transports.wire.bodies import BODIES, Body
from rla.transports.wire.format1 import SPEAKS_3

_FIELDS: Final[dict[type[Message], int]] = {
    m.Status: 14,
    m.BatchRequest: 6,
    m.Scan: 10,
    m.Page: 7,
    m.Merge: 7,
    m.Watch: 5,
    m.Ping: 6,
    m.Pong: 7,
}
_ASK_FIELDS: Final = 11
_ANSWER_FIELDS: Final = 10
_BY_TYPE: Final = BODIES | {cls: Body(cls, fields) for cls, fields in _FIELDS.items()}
_BODIES: Final = list(_BY_TYPE.values())[: BODIES[m.Arriving].number + 1]


def downgraded(message: Message) -> tuple[int, tuple[object, ...]]:
    """The number of the message's type, and its fields."""
    body = _BY_TYPE[type(message)]
    fields = body.fields(message)
    if isinstance(message, m.BatchResponse):
        fields = (*fields[:2], [answer[:_ANSWER_FIELDS] for answer in message.answers], *fields[3:])
    elif isinstance(message, m.BatchRequest):
        fields = (*fields[:3], [ask[:_ASK_FIELDS] for ask in message.asks], *fields[4:])
    return body.number, fields


def upgraded(number: int, body: bytes | bytearray) -> Message:
    if number >= len(_BODIES):
        raise ProtocolError(f"unknown message type {number}")
    message = _BODIES[number].read(body)
    if isinstance(message, Envelope):  # nodes still speak format 2
        return message
    if isinstance(message, m.Status) and message.round >= SPEAKS_3:
        message = evolve(message, round=message.round - SPEAKS_3)
    assert isinstance(message, m.Translatable | m.Ping | m.Pong | m.Arriving)
    return m.Format2(message)
