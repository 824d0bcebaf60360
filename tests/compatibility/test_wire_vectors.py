"""Each wire format, byte for byte. A change that fails here needs a new format version."""

import pytest

from rla.core.cluster.protocol import messages as m
from rla.core.cluster.protocol.configuration import ClusterConfiguration
from rla.core.codec.values import codec_for
from rla.core.node.envelope import Envelope
from rla.core.view import View
from rla.transports import Decoder, encode
from rla.transports.wire.frames import FRAME_BYTES, refusal
from tests.compatibility.wire_2 import FORMAT_2, VECTORS_2
from tests.compatibility.wire_3 import EXTENDED, FORMAT_3, VECTORS_3

ROSTER = ClusterConfiguration.founding({"a": "h:1"})
VIEW = View(ROSTER)
CHANGING = VIEW.proposing(ROSTER.changed({"b": "h:2"}, ["a"], {"b": 3}))
RECORD = m.Record("n", "K as map[bool,flag]", ([[b"\1", True]],))
ASK = m.Ask("n", "K as max[bool]", 2, b"\1", ("c.1", 1), None, limited=True)
ANSWER = m.Answer("n", m.Outcome.MERGED, 2, 4, (b"\1",), (3, (b"\0",)), size=600)

MESSAGES = [
    (m.Hello(1, None), "524c0100000000039201c0"),
    (
        m.Hello(1 << 55, CHANGING),
        "524c01000000004392cf0080000000000000c43793b0373232623061363233323861363932639391"
        "92a161a3683a31909091939292a161a3683a3192a162a3683a3291a1619193a1620103",
    ),
    (
        m.Status(1, "a", VIEW, "h:1", ("custom[x,int]",), None, 5),
        "524c0101000000399701a161c41e93b037323262306136323332386136393263939192a161a3683a"
        "31909090a3683a3191ad637573746f6d5b782c696e745dc005",
    ),
    (
        m.Enlist(1, "b", VIEW, m.Stage.JOIN),
        "524c0102000000259401a162c41e93b037323262306136323332386136393263939192a161a3683a"
        "3190909002",
    ),
    (
        m.BatchRequest(1, "a", VIEW, (ASK,)),
        "524c0103000000429401a161c41e93b037323262306136323332386136393263939192a161a3683a"
        "319090909196a16eae4b206173206d61785b626f6f6c5d02c4010192a3632e3101c0",
    ),
    (
        m.BatchResponse(1, "a", (ANSWER, m.Answer("o", m.Outcome.OTHER_TYPE, detail="K as flag"))),
        "524c01040000002c9301a1619298a16e00020491c40101920391c40100a0cd025898a16f03000090"
        "c0a94b20617320666c616700",
    ),
    (m.BatchCommit("a", (("n", 4),)), "524c01050000000892a1619192a16e04"),
    (
        m.Scan(-1, "a", VIEW, "p", "pq", 2, True),
        "524c01060000002b97ffa161c41e93b037323262306136323332386136393263939192a161a3683a"
        "31909090a170a2707102c3",
    ),
    (
        m.Page(-1, "a", (RECORD,), "n", 4),
        "524c01070000002695ffa1619193a16eb34b206173206d61705b626f6f6c2c666c61675d919192c4"
        "0101c3a16e04",
    ),
    (
        m.Merge(1, "a", VIEW, (RECORD,)),
        "524c0108000000439401a161c41e93b037323262306136323332386136393263939192a161a3683a"
        "319090909193a16eb34b206173206d61705b626f6f6c2c666c61675d919192c40101c3",
    ),
    (m.Watch("a", (("n", 4),)), "524c01090000000892a1619192a16e04"),
    (m.Changed("a", (("n", 5),)), "524c010a0000000892a1619192a16e05"),
]
VALUES = [
    (bool, True, "01"),
    (int, 0, "80"),
    (int, 256, "820100"),
    (int, -256, "7dfeff"),
    (float, -2.5, "3ffbffffffffffff"),
    (str, "é\0", "c3a900010000"),
    (bytes, b"a", "610000"),
    (tuple[int, bool], (1, False), "810100"),
    (tuple[bool, ...], (True,), "010100"),
    (frozenset[int], frozenset({2, 1}), "01810101810200"),
    (int | None, None, "00"),
    (int | None, 1, "018101"),
]


@pytest.mark.parametrize(
    ("message", "vector"), MESSAGES, ids=[type(x).__name__ for x, _ in MESSAGES]
)
def test_message(message, vector):
    assert encode(m.Format1(message)).hex() == vector
    assert Decoder().feed(bytes.fromhex(vector)) == [m.Format1(message)]


@pytest.mark.parametrize(
    ("message", "vector"),
    [*zip(FORMAT_2, VECTORS_2, strict=True), *zip(FORMAT_3, VECTORS_3, strict=True)],
    ids=lambda each: each[4:8] if isinstance(each, str) else type(each).__name__,
)
def test_message_in_a_later_format(message, vector):
    assert encode(message).hex() == vector
    assert Decoder().feed(bytes.fromhex(vector)) == [message]


def test_format_2_leaves_out_what_format_3_added():
    sent = [encode(m.Format2(message)) for message in EXTENDED]
    assert sent == [encode(tagged) for tagged in FORMAT_2 if isinstance(tagged, m.Format2)]


def test_every_type_of_message_has_a_vector():
    present = set(m.ClusterMessage.__args__) - {m.Format1, m.Format2}
    assert {type(message) for message, _ in MESSAGES} == set(m.Translatable.__args__)
    assert set(map(type, EXTENDED)) == present - {m.Queue, m.Turns, m.Outbid}
    assert {type(message) for message in FORMAT_3} == {*present, m.Format1}
    assert Envelope in map(type, FORMAT_2)


def test_outcomes_and_stages_keep_their_numbers():
    outcomes = "MERGED NOT_FOUND DEFERRED OTHER_TYPE UNKNOWN_LATTICE TOO_LARGE JOIN_FAILED"
    outcomes += " SUPERSEDED STALE NOT_UPGRADED"
    assert [m.Outcome(number).name for number in range(10)] == outcomes.split()
    assert [m.Stage(number).name for number in range(3)] == ["PLEDGE", "RELEASE", "JOIN"]


def test_a_long_message_and_a_refusal():
    data = encode(
        m.Format1(m.Page(1, "a", (RECORD._replace(pieces=(bytes(FRAME_BYTES),)),), None, 0))
    )
    assert data[:8].hex() == "524c018700100000"
    assert data[8 + FRAME_BYTES :][:8].hex() == "524c010700000024"
    assert refusal("no").hex() == "524c017f000000026e6f"


@pytest.mark.parametrize(("cls", "value", "vector"), VALUES)
def test_value(cls, value, vector):
    assert codec_for(cls).encode(value).hex() == vector
    assert codec_for(cls).decode(bytes.fromhex(vector)) == value
