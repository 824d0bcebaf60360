"""A replica sends no peer of wire format 2 a page that it might store with keys left out."""

import pytest

from rla.core import ProtocolError
from rla.core.cluster import Received
from rla.core.cluster.protocol import messages as m
from rla.core.lattices import ballots
from tests.transports.specimens import CHANGING, KEY, KEY_NAME, VIEW
from tests.transports.test_wire_fuzz import a_replica

A_KEY = m.Record(KEY_NAME, KEY.text, (KEY.lattice.dump(ballots.prepare(1)),))


@pytest.mark.parametrize(
    ("round", "view"), [(1, CHANGING), (-1, VIEW)], ids=["a transfer", "anti-entropy"]
)
@pytest.mark.parametrize(
    ("records", "retired"), [((A_KEY,), 0), ((), 5)], ids=["a key", "a retired version"]
)
def test_the_connection_is_refused(round, view, records, retired):
    replica, scan = a_replica(), Received(2, m.Format2(m.Scan(round, "a", view, "", "", 0, True)))
    replica.step(scan)  # with no CASMap, it is served
    replica, _ = replica.step(Received(1, m.Merge(1, "a", VIEW, records, retired=retired)))
    with pytest.raises(ProtocolError, match="has had a CASMap: upgrade rla"):
        replica.step(scan)
