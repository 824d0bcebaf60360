"""A message of each type in wire format 3. wire_3.txt has their bytes, one to a line.

    python -m tests.compatibility.wire_3 > tests/compatibility/wire_3.txt

writes that file. Once the format is released it never changes.
"""

from pathlib import Path

from attrs import evolve

from rla.core.cluster.protocol import messages as m
from rla.transports import encode
from tests.compatibility.wire_2 import ANSWER, FORMAT_2, GENERATION

ADDED = {
    m.BatchResponse: {"answers": (ANSWER._replace(is_due=True, retired=11),)},
    m.Page: {"retired": 11, "map": m.Record("n", "CASMap[str,int] as flag", (), GENERATION)},
    m.Merge: {"retired": 11},
}
"""A value for each field that format 2 lacks."""

FORMAT_3 = [
    *(
        evolve(tagged.message, **ADDED.get(type(tagged.message), {}))
        for tagged in FORMAT_2
        if isinstance(tagged, m.Format2)
    ),
    m.Format1(m.Hello(1, None), best=3),
]

if __name__ == "__main__":
    print(*(encode(message).hex() for message in FORMAT_3), sep="\n")
else:
    VECTORS_3 = Path(__file__).with_suffix(".txt").read_text().split()
