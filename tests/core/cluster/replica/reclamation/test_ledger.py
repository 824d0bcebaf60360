"""What is left in the ledger of the keys of a `CASMap` once its name is deleted."""

import pytest

from rla.core.cluster.protocol import keys
from rla.core.cluster.protocol.epochs import DELETED
from rla.core.cluster.protocol.object_type import STOCK
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.cluster.replica.membership import Membership
from rla.core.cluster.replica.reclamation import erasure
from rla.core.cluster.replica.reclamation.ledger import Ledger
from rla.core.cluster.replica.store.objects import Objects
from rla.core.lattices.ballots import Accepted, accept
from rla.core.lattices.key import WHOLE, KeyValue
from tests.transports.specimens import KEY

DUE, TIMED, GONE = KeyValue(1, b"", 1), KeyValue(1, b"", 60_000), KeyValue(1)


def name(map, number):
    return keys.key_name(map, bytes([number]))


def setting(objects, key, value, generation, changes):
    return objects.merge(key, KEY, accept(Accepted(1, (1,), value.data)), generation, changes)


@pytest.mark.parametrize(("deleted_bytes", "is_remembered"), [(1 << 20, True), (4000, False)])
def test_they_go_but_not_another_maps_keys_or_one_that_is_set_again(deleted_bytes, is_remembered):
    objects, changes = Objects.recovered([], STOCK, Sizes(deleted_bytes=deleted_bytes)), []
    ledger = Ledger.of(objects)
    for map, values in ("deleted", [DUE, TIMED, GONE] * 10), ("kept", [DUE, TIMED, GONE]):
        for number, value in enumerate(values):
            objects = setting(objects, name(map, number), value, 0, changes)
    ledger = ledger.noting(changes)
    for now in 0, 1:
        objects, ledger = erasure.expire(objects, ledger, Membership("a"), now, [])
    again, changes = name("deleted", 0), []
    before = objects.entries[again]

    objects = objects.merge("deleted", DELETED, True, 1, changes)
    setting(objects, again, TIMED, 1, changes)
    ledger = ledger.noting(changes)

    assert set(ledger.garbage.names(0)) == {"deleted", name("kept", 2)}
    assert len(ledger.garbage) == 2
    assert set(ledger.overdue.writes) == {name("kept", 0)}
    assert {*ledger.expiry.new, *ledger.expiry.running} == {
        (again, WHOLE),
        (name("kept", 1), WHOLE),
    }
    assert ledger.last_of(again, 0, 1, 0) == (before if is_remembered else None)
