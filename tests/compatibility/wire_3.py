"""A message of each type in wire format 3. wire_3.txt has their bytes, one to a line.

    python -m tests.compatibility.wire_3 > tests/compatibility/wire_3.txt

writes that file. Once the format is released it never changes.
"""

from pathlib import Path

from attrs import evolve

from rla.core.cluster.protocol import messages as m
from rla.core.cluster.protocol.queues import Standing, Ticket, Wanted
from rla.transports import encode
from tests.compatibility.wire_2 import ANSWER, ASK, FORMAT_2, GENERATION

TICKET = Ticket("t", "n", Wanted.LOCK, 3, 1.5)
PATCH = m.Patch(bytes(16), (0, 5))
ADDED = {
    m.Status: {"can_usher": False, "unfit": "unwell", "warning": "soon"},
    m.BatchRequest: {
        "asks": (ASK._replace(sketch=bytes(16), census=True),),
        "commits": (("n", 4),),
    },
    m.BatchResponse: {
        "answers": (
            ANSWER._replace(is_due=True, retired=11, queues=3, patch=PATCH, census=b"abcd"),
        )
    },
    m.Scan: {"all_timers": True},
    m.Page: {"retired": 11, "map": m.Record("n", "CASMap[str,int] as flag", (), GENERATION)},
    m.Merge: {"retired": 11},
    m.Watch: {"asks": (ASK,), "epoch": 8},
    m.Ping: {"tickets": (TICKET,), "is_usher": True},
    m.Pong: {"can_usher": False},
}
"""A value for each field that format 2 lacks."""

EXTENDED = [
    evolve(tagged.message, **ADDED.get(type(tagged.message), {}))
    for tagged in FORMAT_2
    if isinstance(tagged, m.Format2)
]
FORMAT_3 = [
    *EXTENDED,
    m.Queue("a", (TICKET._replace(wanted=Wanted.BALLOT),), (("u", b"\1"),), True),
    m.Turns("a", (Standing("t", 3, True, b"\1"),)),
    m.Outbid("a", "n", "K as max[bool]", b"\1"),
    m.Format1(m.Hello(1, None), best=3),
]

if __name__ == "__main__":
    print(*(encode(message).hex() for message in FORMAT_3), sep="\n")
else:
    VECTORS_3 = Path(__file__).with_suffix(".txt").read_text().split()
