"""A message's body: a MessagePack array of its fields, in the order that messages.py declares."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, Final, get_args, get_type_hints

import msgspec

from rla.core import ProtocolError
from rla.core.cluster.protocol import messages
from rla.core.cluster.protocol.configuration import ClusterView, ViewId
from rla.core.machine.address import split_address
from rla.core.machine.message import Message
from rla.core.node.envelope import Envelope
from rla.core.view import View
from rla.transports.wire.views import Id, pack_view, unpack_view

TYPES: Final[tuple[type[Message], ...]] = (
    messages.Hello,
    messages.Status,
    messages.Enlist,
    messages.BatchRequest,
    messages.BatchResponse,
    messages.BatchCommit,
    messages.Scan,
    messages.Page,
    messages.Merge,
    messages.Watch,
    messages.Changed,
    Envelope,
    messages.Ping,
    messages.Pong,
    messages.Arriving,
    messages.Queue,
    messages.Turns,
    messages.Outbid,
)
"""A type's number on the wire is its position here: append only."""

_MALFORMED: Final = (msgspec.MsgspecError, ValueError, TypeError, OverflowError, RecursionError)


class Body:
    """How one type of message is written and read. With `fields`, only its first so many are."""

    def __init__(
        self, cls: type[Message], fields: int | None = None, *, view_ids: bool = True
    ) -> None:
        self.number = TYPES.index(cls)
        self._name = cls.__name__
        self._build: Callable[..., Message] = cls
        hints: dict[str, Any] = dict(list(get_type_hints(cls).items())[:fields])
        self._view_at = list(hints).index("view") if "view" in hints else None
        if "view" in hints:
            forms = () if hints["view"] == ClusterView else get_args(hints["view"])
            hints["view"] = bytes | int if ViewId in forms and view_ids else bytes
            hints["view"] |= None if type(None) in forms else bytes
        if cls is messages.Status:
            hints["replica"] = Id  # it may go into a configuration
        self._fields = attrgetter(*hints)
        self._is_single = len(hints) == 1
        self._decoder = msgspec.msgpack.Decoder(tuple.__class_getitem__(tuple(hints.values())))

    def fields(self, message: Message) -> tuple[object, ...]:
        fields, at = self._fields(message), self._view_at
        if at is not None and type(fields[at]) is View:
            return (*fields[:at], pack_view(fields[at]), *fields[at + 1 :])
        return (fields,) if self._is_single else fields

    def read(self, body: bytes | bytearray) -> Message:
        at = self._view_at
        try:
            fields = self._decoder.decode(body)
            if at is not None and type(fields[at]) is bytes:
                fields = (*fields[:at], unpack_view(fields[at]), *fields[at + 1 :])
            message = self._build(*fields)
            if type(message) is messages.Status and message.advertise is not None:
                split_address(message.advertise)
        except _MALFORMED as error:
            raise ProtocolError(f"malformed {self._name} message: {error}") from None
        return message


BODIES: Final[dict[type[Message], Body]] = {cls: Body(cls) for cls in TYPES}
