"""Messages as bytes on a stream.

A frame is an 8-byte header and a body. The header holds "RL", the format version, the type of the
message (plus 128 if another frame of it follows) and the length of the body. A message's body is
a MessagePack array of its fields, in the order that messages.py declares them.
"""

import struct
from collections.abc import Callable
from operator import attrgetter
from typing import Any, Final, NamedTuple, get_type_hints

import msgspec

from rla.core import InvalidValue, ProtocolError
from rla.core.cluster import Message, split_address
from rla.core.cluster.protocol import messages
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.encoding import limits
from rla.transports.wire.views import Id, pack_view, unpack_view

WIRE_VERSION: Final = 1
FRAME_BYTES: Final = limits.MIB
MESSAGE_BYTES: Final = 4 * limits.OBJECT_BYTES  # an object travels whole, in many frames

_HEADER = struct.Struct(">2sBBI")
_MAGIC: Final = b"RL"
_CONTINUED: Final = 0x80
_REFUSAL: Final = 0x7F  # not a message: why the sender is closing the connection, in UTF-8
_TLS_RECORDS: Final = (b"\x16\x03", b"\x15\x03")

# A type's number is its position here: append only.
_TYPES: Final[tuple[type[Message], ...]] = (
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
    messages.Envelope,
)


class _Layout(NamedTuple):
    number: int
    build: Callable[..., Message]
    fields: Callable[[Message], tuple[Any, ...]]
    view_at: int | None
    decoder: msgspec.msgpack.Decoder[Any]


def _layout(number: int, cls: type[Message]) -> _Layout:
    hints: dict[str, Any] = get_type_hints(cls)
    view_at = list(hints).index("view") if "view" in hints else None
    if view_at is not None:
        hints["view"] = bytes if hints["view"] == ClusterView else bytes | None
    if cls is messages.Status:
        hints["replica"] = Id  # it may go into a configuration
    row: Any = tuple.__class_getitem__(tuple(hints.values()))
    return _Layout(number, cls, attrgetter(*hints), view_at, msgspec.msgpack.Decoder(row))


_LAYOUTS: Final = [_layout(number, cls) for number, cls in enumerate(_TYPES)]
_BY_TYPE: Final = dict(zip(_TYPES, _LAYOUTS, strict=True))
_pack = msgspec.msgpack.encode


def encode(message: Message) -> bytes:
    """A message as one or more frames."""
    if type(message) not in _BY_TYPE:
        raise InvalidValue(f"only rla.core.cluster's messages have a wire format, not {message!r}")
    number, _, fields_of, at, _ = _BY_TYPE[type(message)]
    fields = fields_of(message)
    if at is not None and fields[at] is not None:
        fields = (*fields[:at], pack_view(fields[at]), *fields[at + 1 :])
    body = _pack(fields)
    if len(body) <= FRAME_BYTES:
        return _HEADER.pack(_MAGIC, WIRE_VERSION, number, len(body)) + body
    frames: list[bytes | memoryview] = []
    for start in range(0, len(body), FRAME_BYTES):
        part = memoryview(body)[start : start + FRAME_BYTES]
        tag = number | _CONTINUED if start + FRAME_BYTES < len(body) else number
        frames += _HEADER.pack(_MAGIC, WIRE_VERSION, tag, len(part)), part
    return b"".join(frames)


def refusal(reason: str) -> bytes:
    """A last frame, which makes the peer's decoder raise with `reason`."""
    body = reason.encode(errors="replace")[:1000]
    return _HEADER.pack(_MAGIC, WIRE_VERSION, _REFUSAL, len(body)) + body


class Decoder:
    """Turns the bytes of one connection back into messages."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._body = bytearray()  # of a message whose last frame is yet to come

    def feed(self, data: bytes | bytearray) -> list[Message]:
        """The messages that `data` completes. After a ProtocolError, close the connection."""
        buffer, found, at = self._buffer, [], 0
        buffer += data
        while len(buffer) - at >= _HEADER.size:
            magic, version, tag, length = _HEADER.unpack_from(buffer, at)
            if magic != _MAGIC or version != WIRE_VERSION or length > FRAME_BYTES:
                raise _bad_header(magic, version, length)
            end = at + _HEADER.size + length
            if end > len(buffer):
                break
            body, at = buffer[at + _HEADER.size : end], end
            if self._body or tag & _CONTINUED:
                self._body += body
                if len(self._body) > MESSAGE_BYTES:
                    raise ProtocolError(f"a message is larger than {MESSAGE_BYTES:,} bytes")
                if tag & _CONTINUED:
                    continue
                body, self._body = self._body, bytearray()
            found.append(_decode(tag, body))
        del buffer[:at]
        return found


def is_mid_message(decoder: Decoder) -> bool:
    """Whether the bytes fed so far end inside a message."""
    return bool(decoder._buffer or decoder._body)


def _bad_header(magic: bytes, version: int, length: int) -> ProtocolError:
    if magic in _TLS_RECORDS:
        return ProtocolError("the peer speaks TLS, and this side has no certificate set")
    if magic != _MAGIC:
        return ProtocolError("the peer does not speak rla's protocol")
    if version != WIRE_VERSION:
        return ProtocolError(f"the peer speaks wire format {version}, and this side {WIRE_VERSION}")
    return ProtocolError(f"a frame of {length:,} bytes is over the limit of {FRAME_BYTES:,}")


def _decode(number: int, body: bytearray) -> Message:
    if number == _REFUSAL:
        raise ProtocolError(f"refused: {body[:1000].decode(errors='replace')!r}")
    if number >= len(_LAYOUTS):
        raise ProtocolError(f"unknown message type {number}")
    _, build, _, at, decoder = _LAYOUTS[number]
    try:
        fields = decoder.decode(body)
        if at is not None and fields[at] is not None:
            fields = (*fields[:at], unpack_view(fields[at]), *fields[at + 1 :])
        message = build(*fields)
        if type(message) is messages.Status and message.advertise is not None:
            split_address(message.advertise)
    except (msgspec.MsgspecError, ValueError, TypeError, OverflowError, RecursionError) as error:
        raise ProtocolError(f"malformed {_TYPES[number].__name__} message: {error}") from None
    return message
