"""A message of each type in wire format 2. wire_2.txt has their bytes, which never change."""

from pathlib import Path

from rla.core.cluster.protocol import messages as m
from rla.core.cluster.protocol.configuration import ClusterConfiguration, view_id
from rla.core.cluster.protocol.marks import Mark
from rla.core.node.envelope import Envelope
from rla.core.view import View

FIRST = ClusterConfiguration.founding({"a": "h:1"})
VIEW = View(FIRST.moved({"a": "h:9"})).proposing(FIRST.changed({"b": "h:2"}, ["a"], {"b": 3}))
MARK = Mark(1 << 32 | 7, 4)
SEEN = (("a", MARK),)
GENERATION = 6 << 32 | 1
TIMER = m.Countdown(b"\1", b"write", 2.5)
RECORD = m.Record("n", "K as map[bool,flag]", ([[b"\1", True]],), GENERATION, (TIMER,))
ASK = m.Ask("n", "K as max[bool]", 2, b"\1", ("c.1", 1), None, True, GENERATION, 7, True, True)
ANSWER = m.Answer("n", m.Outcome.MERGED, 2, 4, (b"\1",), (3, (b"\0",)), "", 600, GENERATION, 1.5)

_MESSAGES = [
    m.Hello(1, VIEW, SEEN),
    m.Status(
        1, "a", VIEW, "h:1", ("custom[x,int]",), None, 5, MARK, SEEN, "why", 8, 3, ("b",), True
    ),
    m.Enlist(1, "b", VIEW, m.Stage.JOIN),
    m.BatchRequest(1, "a", view_id(VIEW), (ASK,), (MARK,), 8),
    m.BatchResponse(1, "a", (ANSWER,), MARK, 8),
    m.BatchCommit("a", (("n", 4),)),
    m.Scan(-1, "a", VIEW, "p", "pq", 2, True, 9, (MARK,), 8),
    m.Page(-1, "a", (RECORD,), "n", 4, MARK, 8),
    m.Merge(1, "a", view_id(VIEW), (RECORD,), (MARK,), 8, 7),
    m.Watch("a", (("n", 4),), 1, view_id(VIEW), (MARK,)),
    m.Changed("a", (("n", 5),), 1),
    Envelope((7, 1), True, "a", "d", (b"\1", None), (("a", "h:1"),), (("a", "i"),)),
    m.Ping(1, "a", view_id(VIEW), True, (MARK,), 8),
    m.Pong(1, "a", (3,), MARK, SEEN, 8, view_id(VIEW)),
    m.Arriving("a"),
    m.Format1(m.Hello(1, None), best=2),
]
FORMAT_2 = [it if isinstance(it, Envelope | m.Format1) else m.Format2(it) for it in _MESSAGES]
VECTORS_2 = Path(__file__).with_suffix(".txt").read_text().split()
