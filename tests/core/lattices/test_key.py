import pytest

from rla.core import InvalidValue
from rla.core.lattices import ballots
from rla.core.lattices.key import EncodedKey, KeyValue


def holding(value):
    return ballots.accept(ballots.Accepted(2, (2,), value))


PROMISE, ACCEPTED = holding(KeyValue(1, b"v").data)


@pytest.mark.parametrize(
    "state",
    [
        (b"", ACCEPTED),
        (PROMISE + b"\0", ACCEPTED),
        (PROMISE, b""),
        (PROMISE, ACCEPTED[:-1]),
        holding(b""),
        holding(KeyValue(-1).data),
    ],
)
def test_a_key_is_refused_if_any_part_of_it_is_malformed(state):
    EncodedKey().verify((PROMISE, ACCEPTED))
    with pytest.raises(InvalidValue):
        EncodedKey().verify(state)
