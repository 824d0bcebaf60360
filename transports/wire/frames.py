"""Messages as bytes on a stream.

A frame is an 8-byte header and a body. The header holds "RL", the format version, the type of the
message (plus 128 if another frame of it follows) and the length of the body. bodies.py says
what a body holds, and format1.py and format2.py how the earlier formats differ.
"""

import struct
from typing import Final

import msgspec

from rla.core import InvalidValue, ProtocolError
from rla.core.cluster import Message
from rla.core.cluster.protocol import messages
from rla.core.cluster.protocol.messages import WIRE_VERSION
from rla.core.codec import limits
from rla.core.node.envelope import Envelope
from rla.transports.wire import format1, format2
from rla.transports.wire.bodies import BODIES

FRAME_BYTES: Final = limits.MIB
MESSAGE_BYTES: Final = 4 * limits.OBJECT_BYTES  # an object travels whole, in many frames

_HEADER = struct.Struct(">2sBBI")
_HEADER_BYTES: Final = _HEADER.size
_MAGIC: Final = b"RL"
_CONTINUED: Final = 0x80
_REFUSAL: Final = 0x7F  # not a message: why the sender is closing the connection, in UTF-8
_TLS_RECORDS: Final = (b"\x16\x03", b"\x15\x03")

_BY_NUMBER: Final = list(BODIES.values())
_pack = msgspec.msgpack.encode


def encode(message: Message) -> bytes:
    """A message as one or more frames."""
    if type(message) is Envelope:  # it has not changed, so nodes of both releases can talk
        version, (number, fields) = 2, format2.downgraded(message)
    elif layout := BODIES.get(type(message)):
        version, number, fields = WIRE_VERSION, layout.number, layout.fields(message)
    elif type(message) is messages.Format2:
        version, (number, fields) = 2, format2.downgraded(message.message)
    elif type(message) is messages.Format1:
        version, (number, fields) = 1, format1.downgraded(message)
    else:
        raise InvalidValue(f"only rla.core.cluster's messages have a wire format, not {message!r}")
    body = _pack(fields)
    if len(body) <= FRAME_BYTES:
        return _HEADER.pack(_MAGIC, version, number, len(body)) + body
    frames: list[bytes | memoryview] = []
    for start in range(0, len(body), FRAME_BYTES):
        part = memoryview(body)[start : start + FRAME_BYTES]
        tag = number | _CONTINUED if start + FRAME_BYTES < len(body) else number
        frames += _HEADER.pack(_MAGIC, version, tag, len(part)), part
    return b"".join(frames)


def refusal(reason: str) -> bytes:
    """A last frame, which makes the peer's decoder raise with `reason`. Every release reads it."""
    body = reason.encode(errors="replace")[:1000]
    return _HEADER.pack(_MAGIC, 1, _REFUSAL, len(body)) + body


class Decoder:
    """Turns the bytes of one connection back into messages."""

    _message_bytes = MESSAGE_BYTES

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._body = bytearray()  # of a message whose last frame is yet to come

    def feed(self, data: bytes | bytearray) -> list[Message]:
        """The messages that `data` completes. After a ProtocolError, close the connection."""
        buffer, found, at = data, [], 0  # as a rule it is whole frames, which need no copy
        if self._buffer:
            self._buffer += data
            buffer = self._buffer
        while len(buffer) - at >= _HEADER_BYTES:
            magic, version, tag, length = _HEADER.unpack_from(buffer, at)
            if magic != _MAGIC or not 1 <= version <= WIRE_VERSION or length > FRAME_BYTES:
                raise _bad_header(magic, version, length)
            end = at + _HEADER_BYTES + length
            if end > len(buffer):
                break
            body, at = buffer[at + _HEADER_BYTES : end], end
            if self._body or tag & _CONTINUED:
                self._body += body
                if len(self._body) > self._message_bytes:
                    raise ProtocolError(f"a message is larger than {self._message_bytes:,} bytes")
                if tag & _CONTINUED:
                    continue
                body, self._body = self._body, bytearray()
            is_usual = version == WIRE_VERSION and tag < len(_BY_NUMBER)
            found.append(_BY_NUMBER[tag].read(body) if is_usual else _unusual(version, tag, body))
        if buffer is self._buffer:
            del self._buffer[:at]
        elif at < len(buffer):
            self._buffer += buffer[at:]
        return found


def is_mid_message(decoder: Decoder) -> bool:
    """Whether the bytes fed so far end inside a message."""
    return bool(decoder._buffer or decoder._body)


def _bad_header(magic: bytes, version: int, length: int) -> ProtocolError:
    if magic in _TLS_RECORDS:
        return ProtocolError("the peer speaks TLS, and this side has no certificate set")
    if magic != _MAGIC:
        return ProtocolError("the peer does not speak rla's protocol")
    if not 1 <= version <= WIRE_VERSION:
        return ProtocolError(f"the peer speaks wire format {version}, and this side {WIRE_VERSION}")
    return ProtocolError(f"a frame of {length:,} bytes is over the limit of {FRAME_BYTES:,}")


def _unusual(version: int, number: int, body: bytes | bytearray) -> Message:
    """A message of an earlier format. Anything else is an error."""
    if number == _REFUSAL:
        reason = body[:1000].decode(errors="replace")
        if reason.startswith(f"the peer speaks wire format {WIRE_VERSION},"):
            raise ProtocolError(messages.EARLIER_RELEASE)
        raise ProtocolError(f"refused: {reason!r}")
    if version == 2:
        return format2.upgraded(number, body)
    if version == 1:
        return format1.upgraded(number, bytearray(body))
    raise ProtocolError(f"unknown message type {number}")
