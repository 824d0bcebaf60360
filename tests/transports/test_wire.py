"""Messages to frames and back, and what the decoder makes of anything else."""

import struct
from contextlib import suppress
from typing import get_args

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rla.core import ProtocolError
from rla.core.cluster import Message
from rla.core.cluster.protocol.messages import (
    Format1,
    Format2,
    Hello,
    Merge,
    Record,
    Translatable,
    Watch,
)
from rla.transports import Decoder, encode
from rla.transports.wire import bodies
from rla.transports.wire import frames as wire
from tests.transports import specimens
from tests.transports.specimens import MAX, VIEW

pack = msgspec.msgpack.encode
HELLO = 0


def frame(tag, body, version=1):
    return struct.pack(">2sBBI", b"RL", version, tag, len(body)) + body


def hello_with_view(*view):
    return frame(HELLO, pack([1, pack(view)]))


def each(classes):
    return pytest.mark.parametrize("cls", classes, ids=lambda cls: cls.__name__)


PRESENT = [cls for cls in specimens.MESSAGES if cls not in (Format1, Format2)]
tags = st.integers(0, len(PRESENT))  # the last is unknown
versions = st.integers(1, wire.WIRE_VERSION)


def test_the_unions_have_every_message_and_each_has_a_number():
    declared = {cls for cls in Message.__subclasses__() if cls.__module__.startswith("rla.")}
    # attrs makes each slotted class twice, so the classes are compared by name.
    assert {cls.__name__ for cls in declared} == {cls.__name__ for cls in specimens.MESSAGES}
    assert set(bodies.TYPES) == set(PRESENT)


@each(PRESENT)
@settings(max_examples=15)
@given(data=st.data())
def test_every_message_survives_a_round_trip(cls, data):
    message = data.draw(specimens.message_of(cls))
    assert Decoder().feed(encode(message)) == [message]


@each(get_args(Translatable))
@settings(max_examples=10)
@given(data=st.data())
def test_format_1_loses_nothing_more_on_a_second_trip(cls, data):
    (once,) = Decoder().feed(encode(data.draw(specimens.in_format_1(cls))))
    assert type(once.message) is cls
    assert Decoder().feed(encode(once)) == [once]


@settings(max_examples=50)
@given(specimens.message_of(Format2))
def test_format_2_loses_nothing_more_on_a_second_trip(tagged):
    (once,) = Decoder().feed(encode(tagged))
    assert type(once.message) is type(tagged.message)
    assert Decoder().feed(encode(once)) == [once]


def test_the_bytes_of_format_1_stay_as_they_are():
    assert encode(Format1(Hello(5, None))) == b"RL\x01\x00\0\0\0\x03\x92\x05\xc0"
    assert (
        encode(Format1(Watch("a", (("n", 2),))))
        == b"RL\x01\x09\0\0\0\x08\x92\xa1a\x91\x92\xa1n\x02"
    )


@given(st.lists(specimens.messages, max_size=4), st.integers(1, 40))
def test_a_stream_may_be_cut_anywhere(messages, size):
    stream, decoder = b"".join(map(encode, messages)), Decoder()
    chunks = [stream[at : at + size] for at in range(0, len(stream), size)]
    whole = [decoded for message in messages for decoded in Decoder().feed(encode(message))]
    assert len(whole) == len(messages)
    assert [message for chunk in chunks for message in decoder.feed(chunk)] == whole


def test_a_truncated_message_is_never_delivered():
    data = encode(Hello(1, VIEW))
    assert not any(Decoder().feed(data[:end]) for end in range(len(data)))


@pytest.mark.parametrize(("whole", "extra", "frames"), [(1, 0, 1), (1, 1, 2), (2, 0, 2), (2, 1, 3)])
def test_a_large_message_takes_as_many_frames_as_it_needs(whole, extra, frames):
    def merge(size):
        return Merge(1, "a", VIEW, (Record("n", MAX.text, (b"x" * size,)),))

    body = whole * wire.FRAME_BYTES + extra
    message = merge(body - (len(encode(merge(100_000))) - 8 - 100_000))
    data, decoder = encode(message), Decoder()
    assert len(data) == body + 8 * frames
    assert decoder.feed(data[:-1]) == []
    assert decoder.feed(data[-1:] + encode(Hello(2, None))) == [message, Hello(2, None)]


ALONE = [[["a", "r1:1"]], [], []]
MALFORMED = {
    "http": (b"GET / HTTP/1.1\r\n\r\n", "does not speak rla's protocol"),
    "tls": (b"\x16\x03\x01\x02\x00\x01\x00\x01", "speaks TLS"),
    "newer": (frame(HELLO, b"", version=4), "wire format 4, and this side 3"),
    "type": (frame(99, b""), "unknown message type 99"),
    "empty": (frame(HELLO, b""), "malformed Hello"),
    "short": (frame(HELLO, pack([1])), "malformed Hello"),
    "long": (frame(HELLO, pack([1, None, 2])), "malformed Hello"),
    "trailing": (frame(HELLO, pack([1, None]) + b"\0"), "malformed Hello"),
    "ill-typed": (frame(HELLO, pack(["one", None])), "malformed Hello"),
    "not utf-8": (frame(9, b"\x92\xa1\xff\x90"), "malformed Watch"),
    "huge array": (frame(9, b"\x92\xa1a\xdd\xff\xff\xff\xff"), "malformed Watch"),
    "deep": (frame(7, b"\x95\1\xa0\x91\x93\xa0\xa0" + b"\x91" * 100_000), "malformed Page"),
    "id": (hello_with_view("k", [[["a\n", "r1:1"]], [], []], []), "malformed Hello"),
    "sender": (frame(1, pack([0, "", None, None, [], None, 0])), "malformed Status"),
    "advertised": (frame(1, pack([0, "a", None, "r1", [], None, 0])), "not an address"),
    "address": (hello_with_view("k", [[["a", "r1"]], [], []], []), "not an address"),
    "votes": (hello_with_view("k", [ALONE[0], [], [["a", 1, 0]]], []), "malformed Hello"),
    "nobody": (hello_with_view("k", [ALONE[0], ["a"], []], []), "no members"),
    "nobody soon": (hello_with_view("k", ALONE, [[ALONE[0], ["a"], []]]), "no members"),
    "not pending": (hello_with_view("k", ALONE, [ALONE]), "already committed"),
    "older": (wire.refusal("the peer speaks wire format 3, and this side 2"), "earlier release"),
    "format 2": (frame(HELLO, pack([1, None]), version=2), "malformed Hello"),
    "type in format 2": (frame(99, b"", version=2), "unknown message type 99"),
    "format 3": (frame(HELLO, pack([1, None]), version=3), "malformed Hello"),
    "refusal": (wire.refusal("no room"), "refused.*no room"),
}


@pytest.mark.parametrize("case", MALFORMED)
def test_the_decoder_says_what_is_wrong(case):
    data, cause = MALFORMED[case]
    with pytest.raises(ProtocolError, match=cause):
        Decoder().feed(data)


def decode_or_refuse(data):
    """Only ProtocolError may come out, and what is accepted can be passed on."""
    accepted = []
    with suppress(ProtocolError):
        accepted = Decoder().feed(data)
    for message in accepted:
        assert [type(again) for again in Decoder().feed(encode(message))] == [type(message)]


@settings(max_examples=200)
@given(st.binary(max_size=40) | st.builds(frame, tags, st.binary(max_size=40), versions))
def test_fuzz_random_bytes(data):
    decode_or_refuse(data)


@settings(max_examples=100)
@given(specimens.messages, st.randoms(use_true_random=True))
def test_fuzz_corrupted_messages(message, random):
    for _ in range(40):
        data = bytearray(encode(message))
        for _ in range(random.randint(1, 3)):
            data[random.randrange(3, len(data))] = random.randrange(256)
        decode_or_refuse(data)


@settings(max_examples=200)
@given(tags, st.lists(specimens.plains | specimens.numbers, max_size=7), versions)
def test_fuzz_well_formed_messagepack(tag, fields, version):
    decode_or_refuse(frame(tag, pack(fields), version))
