"""A small cluster's views and objects, and strategies for messages that concern them."""

import math
from datetime import UTC, datetime
from enum import EnumType
from functools import cache
from types import NoneType, UnionType
from typing import Union, get_args, get_origin, get_type_hints

from hypothesis import strategies as st

from rla.core import Flag, Flat, MapOf, Max, Product, SetOf
from rla.core.cluster.protocol import keys
from rla.core.cluster.protocol import messages as m
from rla.core.cluster.protocol.claims import CLAIMS
from rla.core.cluster.protocol.configuration import (
    ClusterConfiguration,
    ClusterView,
    ViewId,
    view_id,
)
from rla.core.cluster.protocol.epochs import DELETED
from rla.core.cluster.protocol.marks import Mark
from rla.core.cluster.protocol.object_type import ObjectType, described
from rla.core.codec.values import codec_for
from rla.core.lattices import ballots, cells
from rla.core.lattices.encoded import WireState
from rla.core.lattices.key import KeyValue
from rla.core.node.envelope import Envelope
from rla.core.view import View

ROSTER = ClusterConfiguration.founding({"a": "r1:1", "b": "r2:1", "c": "r3:1"})
VIEW = View(ROSTER)
CHANGING = VIEW.proposing(ROSTER.changed({"d": "[::1]:4"}, ["c"], {"a": 3}))
FOREIGN = View(ClusterConfiguration.founding({"a": "r1:1"}))

NUMBER, TEXT = codec_for(int).encode, codec_for(str).encode
MAX, SET = ObjectType.of("max", Max(int)), ObjectType.of("set", SetOf(str))
NESTED = ObjectType.of("nested", MapOf(str, Product(Flag(), Flat(int))))
TABLE = described("Map[str,str]", "table[str]")
KEY = keys.key_type("CASMap[str,str]")
KEYS_MAP, KEY_NAME = keys.map_type(KEY.text), keys.key_name("kv", TEXT("k"))
WRITE = cells.next_id([], 0, bytes(cells.TOKEN_BYTES))
EXPIRING = WRITE + cells.contents(TEXT("v"), 1000)

ids = st.sampled_from(["a", "a", "a", "a", "b", "c", "d"])
views = st.sampled_from([VIEW, VIEW, VIEW, VIEW, CHANGING, FOREIGN])
numbers = st.integers(-1, 4) | st.sampled_from([-(2**63), 2**63 - 1, 2**64 - 1])
epochs = st.just(0) | st.integers(0, 7) | numbers | st.just(2**30 - 1)
generations = st.sampled_from([0, 0, 1, 2, 1 << 32 | 1]) | numbers
seconds = st.sampled_from([0.0, 0.5, -1.0, 1e308, -1e308, math.inf, -math.inf])
_of_keys = "kv", KEY_NAME, KEY_NAME + "z", keys.key_name("set", b""), keys.RETIRED
names = st.sampled_from(
    ["max", "set", "table", "nested", "new", "", "\0", "\1reservations", "n" * 2000, *_of_keys]
)
kinds = st.sampled_from(
    [kind.text for kind in (MAX, SET, NESTED, TABLE, CLAIMS, DELETED, KEY, KEYS_MAP)]
) | st.sampled_from(
    [
        "",
        "max[int]",
        "x as max[",
        "x as max[os.system]",
        "x as product",
        "x as table",
        "x as custom[mine,int]",
        "x as set[record[R,field]]",
        "x as " + "map[int," * 500 + "flag" + "]" * 500,
    ]
)
_right = st.sampled_from(
    [None, True, NUMBER(7), TEXT("x"), [TEXT("y")], [[TEXT("k"), [True, None]]]]
)
_wrong = st.sampled_from(
    [False, 1, 1.5, "text", b"", b"\xff", {}, datetime(2020, 1, 1, tzinfo=UTC)]
)
plains = _right | st.recursive(
    _right | _wrong, lambda inner: st.lists(inner, max_size=2), max_leaves=4
)


def few(item):
    return st.lists(item, max_size=2).map(tuple)


def maybe(item):
    return st.none() | item


_cells = st.sampled_from(
    [
        EXPIRING,
        WRITE + cells.contents(TEXT("w"), None),
        WRITE + cells.contents(b"", 2**64 - 1),
        *(cells.tombstone(WRITE, epoch) for epoch in (0, 1, 2**32 - 1)),
        cells.restored(EXPIRING, 0),
    ]
)
_keys = st.sampled_from([TEXT("k"), TEXT("k"), TEXT("l"), cells.PRESENT])
_damaged = st.builds(lambda cell, cut: cell[:cut] + cell[cut + 2 :], _cells, st.integers(0, 25))
tables = st.lists(st.tuples(_keys, _cells | _cells | _damaged).map(list), max_size=2)
timers = few(st.builds(m.Countdown, _keys, st.sampled_from([WRITE, WRITE, b""]), seconds))
_entries = st.builds(KeyValue, numbers, maybe(st.just(TEXT("v"))), st.just(1000) | numbers)
_accepted = st.builds(
    ballots.Accepted, numbers, few(numbers), _entries.map(lambda it: it.data) | st.just(b"")
)
key_states = (numbers.map(ballots.prepare) | _accepted.map(ballots.accept)).map(list)


def _objects(build):
    """Of any name, type and state, and also such as get past the first checks."""
    table, tombstone = st.just(TABLE.text), st.just(DELETED.text)
    return few(
        build(names, kinds, plains)
        | build(st.just("table"), table, tables)
        | build(st.just(KEY_NAME), st.just(KEY.text), key_states)
        | build(st.sampled_from(["table", "set", "new", "kv"]), tombstone, maybe(st.just(True)))
    )


def _record(name, kind, state):
    return st.builds(m.Record, name, kind, few(state), generations, timers)


_digests = st.sampled_from([b"", b"odd", bytes(16), bytes(64)])


def _ask(name, kind, state):
    claim, flag = maybe(st.tuples(names, numbers)), st.booleans()
    rest = maybe(numbers), flag, generations, maybe(epochs), flag, flag, maybe(_digests), flag
    return st.builds(m.Ask, name, kind, numbers, state, claim, *rest)


records, asks = _objects(_record), _objects(_ask)
versions = few(st.tuples(names, numbers))


def answers(name):
    outcomes = st.just(m.Outcome.MERGED) | st.sampled_from(m.Outcome)
    help = maybe(st.tuples(numbers, few(plains)))
    rest = (
        few(plains | tables),
        help,
        kinds,
        numbers,
        generations,
        seconds,
        st.booleans(),
        numbers,
        numbers,
        maybe(st.builds(m.Patch, _digests, few(numbers))),
        _digests,
    )
    return st.builds(m.Answer, name, outcomes, numbers, numbers, *rest)


MESSAGES = (*get_args(m.ClusterMessage), Envelope)
"""Every kind of message. A new one, or a new field, is drawn with no change here, unless its type
is new too."""

_addresses = st.sampled_from(["r9:1", "[::1]:4"])
_BY_NAME = {  # where a field's type says too little
    "to": ids,
    "replica": ids,
    "advertise": maybe(_addresses),
    "epoch": epochs,
    "born": maybe(epochs),
    "sightings": few(st.tuples(ids, st.builds(Mark, numbers, numbers))),
    "addresses": few(st.tuples(ids, _addresses | st.just("nowhere"))),
    "asks": asks,
    "answers": few(answers(names)),
    "records": records,
    "map": records.map(lambda found: found[0] if found else None),
}
_BY_TYPE = {
    int: numbers,
    str: names,
    bool: st.booleans(),
    NoneType: st.none(),
    Mark: st.builds(Mark, numbers, numbers),
    bytes: st.sampled_from([b"", b"\xff", NUMBER(7)]),
    float: seconds,
    ClusterView: views,
    ViewId: views.map(view_id),
    WireState: plains,
}


def _of_type(hint):
    if hint in _BY_TYPE:
        return _BY_TYPE[hint]
    if hasattr(hint, "_fields"):  # a named tuple
        return st.builds(hint, **_fields(hint))
    if isinstance(hint, EnumType):
        return st.sampled_from(list(hint))
    parts = get_args(hint)
    if get_origin(hint) is tuple:
        return few(_of_type(parts[0])) if ... in parts else st.tuples(*map(_of_type, parts))
    assert get_origin(hint) in (Union, UnionType), f"say in _BY_TYPE how to draw a {hint}"
    return st.one_of(*map(_of_type, parts))


@cache
def message_of(cls):
    """Draws every field that the class declares."""
    if cls is m.Format1:
        return st.one_of(*map(in_format_1, get_args(m.Translatable)))
    if cls is m.Format2:
        return st.one_of(*map(_in_format_2, get_args(get_type_hints(cls)["message"])))
    return st.builds(cls, **_fields(cls))


def _in_format_2(cls):
    """That format keeps the rounds of a `Status` from 2 ** 59 on for itself."""
    rounds = {"round": st.integers(0, 4)} if cls is m.Status else {}
    return st.builds(m.Format2, st.builds(cls, **_fields(cls) | rounds))


def in_format_1(cls):
    """That format has no short view ids, and keeps the rounds from 2 ** 59 on for itself."""
    fields = _fields(cls)
    if "round" in fields:
        fields["round"] = st.integers(0, 4)
    if "view" in fields:
        fields["view"] = fields["view"].map(lambda view: VIEW if type(view) is int else view)
    if "records" in fields:  # its decoder reads claims, and would refuse random ones
        fields["records"] = records.map(lambda found: tuple(map(_without_claims, found)))
    return st.builds(m.Format1, st.builds(cls, **fields), st.integers(1, 3))


def _without_claims(record):
    return record._replace(pieces=()) if record.type in (CLAIMS.text, DELETED.text) else record


def _fields(cls):
    hints = get_type_hints(cls)
    return {name: _BY_NAME[name] if name in _BY_NAME else _of_type(hints[name]) for name in hints}


messages = st.one_of(*map(message_of, MESSAGES))
