from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rla.core import MapOf, Max, SetOf
from rla.core.cluster.protocol.object_type import ObjectType, described
from rla.core.cluster.replica.store.entry import StoredEntry
from rla.core.codec.notation import spell
from rla.core.lattices.encoded import size_in_bytes
from rla.core.lattices.storable import encode_state, encoded_lattice
from tests.core.strategies import compositions

PIECE_BYTES = 512


class Tracked:
    """An entry, with every state that it has had, and the rows that its writes leave on disk."""

    def __init__(self, lattice, piece_bytes=PIECE_BYTES):
        self.piece_bytes = piece_bytes
        self.lattice, self.entry = lattice, StoredEntry(ObjectType.of("Any", lattice))
        self.states, self.rows, self.writes = {0: None}, [], []

    def join(self, state):
        encoded, version = encoded_lattice(self.lattice), self.entry.version + 2
        gain = encoded.difference(encode_state(self.lattice, state), self.entry.state)
        if gain is not None:
            self.states[version] = encoded.join(self.states[self.entry.version], gain)
            self.entry, write = self.entry.grown("name", gain, version, self.piece_bytes)
            end = len(self.rows) if write.shrinks else write.first + len(write.pieces)
            self.rows[write.first : end] = write.pieces
            self.writes.append(write)

    def restart(self):
        if self.rows:
            self.entry = StoredEntry.recovered(self.entry.type, self.rows, self.piece_bytes)

    def check(self):
        encoded, entry = encoded_lattice(self.lattice), self.entry
        assert (entry.version, entry.state) == max(self.states.items())
        assert entry.since(entry.version) == ()
        for version, old in self.states.items():
            for seen in (version, version + 1):
                assert encoded.join(old, encoded.load_all(entry.since(seen))) == entry.state


@settings(max_examples=40)
@given(compositions, st.data())
def test_any_old_version_is_brought_up_to_date_for_any_lattice(model, data):
    tracked = Tracked(model.lattice, piece_bytes=8)
    for state, restarts in data.draw(st.lists(st.tuples(model.states, st.booleans()), min_size=4)):
        tracked.join(state)
        if restarts:
            tracked.restart()
        tracked.check()


@pytest.mark.parametrize("seed", range(4))
def test_and_so_through_compactions_and_restarts(seed):
    random, tracked = Random(seed), Tracked(MapOf(int, Max(tuple[int, bytes])))
    for step in range(150):
        keys = random.sample(range(12), random.choice([1, 1, 4]))
        tracked.join({key: (step, b"x" * random.choice([0, 40, 300])) for key in keys})
        if random.random() < 0.05:
            tracked.restart()
        if step % 30 == 29:
            tracked.check()
    assert sum(write.shrinks for write in tracked.writes) > 2


@pytest.mark.parametrize("seed", range(4))
def test_a_map_is_compacted_as_any_other_lattice_would_be(seed):
    random, plain = Random(seed), MapOf(int, Max(bytes))
    general = StoredEntry(ObjectType.of("Any", plain))
    table = StoredEntry(described("Map[int, bytes]", spell("table", "int")))
    compactions = 0
    for version in range(1, 300):
        cell = version.to_bytes(2) + b"x" * random.choice([0, 40, 300])
        keys = random.sample(range(12), random.choice([1, 1, 4]))
        delta = encode_state(plain, dict.fromkeys(keys, cell))
        general, _ = general.grown("name", delta, version, PIECE_BYTES)
        table, write = table.grown("name", delta, version, PIECE_BYTES)
        compactions += write.shrinks
        for seen in range(0, version, 7):
            ours, theirs = ([sorted(wire) for wire in e.since(seen)] for e in (table, general))
            assert ours == theirs
    assert compactions > 2


def test_what_is_stored_stays_bounded_under_overwrites():
    tracked = Tracked(MapOf(int, Max(tuple[int, bytes])))
    for step in range(1000):
        tracked.join({step % 20: (step, b"x" * 100)})
        live = size_in_bytes(encoded_lattice(tracked.lattice).dump(tracked.entry.state))
        assert sum(size_in_bytes(plain) for _, plain in tracked.rows) <= 3 * live + 5 * PIECE_BYTES


def test_a_small_change_to_a_large_object_writes_and_sends_little():
    tracked = Tracked(SetOf(int))
    tracked.join(set(range(2000)))
    for value in range(2000, 2300):
        before = tracked.entry.version
        tracked.join({value})
        assert size_in_bytes(tracked.entry.since(before)) <= PIECE_BYTES + 1
        assert sum(size_in_bytes(plain) for _, plain in tracked.writes[-1].pieces) <= PIECE_BYTES


def test_a_totally_ordered_object_is_one_row_however_large():
    tracked = Tracked(Max(bytes))
    for letter in b"abc":
        tracked.join(bytes([letter]) * 10 * PIECE_BYTES)
        tracked.restart()
    assert len(tracked.rows) == 1
    tracked.check()
