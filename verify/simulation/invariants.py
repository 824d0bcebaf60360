"""What holds of the whole cluster after every step, and the checks of each client and replica.

configurations.py has the invariants of views, which are checked as views are sent.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from rla.adt.consensus.lease import Lease
from rla.core.cluster import ClientState, ReplicaState, Store
from rla.core.cluster.client import invariants as of_client
from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.keys import is_key_type, map_of
from rla.core.cluster.replica import invariants as of_replica
from rla.core.cluster.replica.machine import ledger_of, membership_of, objects_of
from rla.core.cluster.replica.store.entry import StoredEntry
from rla.core.cluster.replica.store.objects import Objects, is_placeholder
from rla.core.lattices import cells
from rla.core.lattices.ballots import Ballots, epoch_of
from rla.core.lattices.key import KeyValue
from rla.core.lattices.table import cells_of
from rla.transports.memory.network import VirtualNetwork
from rla.transports.memory.nodes import MemoryReplica
from rla.verify.simulation.configurations import Configurations
from rla.verify.simulation.failure import Broken


class _SureHolder(NamedTuple):
    node: str
    run: object  # of that client, which is sure of nothing once it has crashed
    holder: str


class Invariants:
    def __init__(
        self,
        network: VirtualNetwork,
        replicas: Mapping[str, MemoryReplica],
        configurations: Configurations,
    ) -> None:
        self._network, self._replicas, self._configurations = network, replicas, configurations
        self._epoch = 0  # the greatest that any replica has entered
        self._holders: dict[str, _SureHolder] = {}  # the latest of each lock
        self._accepted: dict[str, int] = {}  # the greatest ballot on each key of a CASMap
        self._committed: dict[tuple[str, int], StoredEntry] = {}  # lately, by name and generation
        self._left: set[str] = set()  # the holders that have begun to release
        self.deleted_in_use: set[str] = set()
        """The locks that may have been deleted while they were held, and so exclude nobody."""

    def check(self, node: str, before: Any, after: Any, effects: Any) -> None:
        try:
            for broken in self._violations(node, before, after, effects):
                raise AssertionError(broken)
        except AssertionError as error:
            raise Broken("invariant", f"at {node}, {error}") from None

    def _violations(self, node: str, before: Any, after: Any, effects: Any) -> Iterator[str]:
        if type(after) is ClientState:
            of_client.check_invariants(before, after)
            if of_client.routines_of(after).busy is not of_client.routines_of(before).busy:
                yield from self._of_leases(node, after)
        else:
            of_replica.check_invariants(before, after, effects)
            if objects_of(after) is not objects_of(before):
                yield from self._of_replicas(before, after, effects)

    def _of_leases(self, node: str, client: ClientState) -> Iterator[str]:
        for lease, _ in of_client.routines_of(client).busy.values():
            if type(lease) is Lease and lease.releasing:
                self._left.add(lease.holder)
            if type(lease) is not Lease or not self._is_sure(node, lease):
                continue
            if lease.holder in self._left:  # its release may yet arrive, and free the lock
                yield f"a holder that has left {lease.name!r} is sure of it again"
            last = self._holders.get(lease.name)
            excludes = lease.name not in self.deleted_in_use
            if excludes and last and last.holder != lease.holder and self._is_still_sure(last):
                raise Broken("exclusion", f"{last.node} and {node} are sure of {lease.name!r}")
            self._holders[lease.name] = _SureHolder(node, self._network.nodes[node], lease.holder)

    def _is_sure(self, node: str, lease: Lease) -> bool:
        now = self._network.scheduler.now * self._network.clock_rates.get(node, 1.0)
        return lease.sure_until is not None and now < lease.sure_until

    def _is_still_sure(self, last: _SureHolder) -> bool:
        run: Any = last.run
        lease, _ = of_client.routines_of(run.state).busy.get(last.holder) or (None, None)
        return run.up and type(lease) is Lease and self._is_sure(last.node, lease)

    def _of_replicas(
        self, before: ReplicaState, after: ReplicaState, effects: Any
    ) -> Iterator[str]:
        old, new = objects_of(before), objects_of(after)
        if new.epoch > self._epoch:
            self._epoch = new.epoch
            yield from self._of_new_epoch(after)
        if new.history is not old.history and epochs.horizon(self._epoch) <= 0:
            yield from self._of_commits(old, new)
        for store in effects if new.entries is not old.entries else ():
            for write in store.writes if type(store) is Store else ():
                was, entry = old.entries.get(write.name), new.entries.get(write.name)
                if entry and not (was and was.type == entry.type):
                    self._check_one_type(write.name, entry, after)
                if map := map_of(write.name):
                    yield from self._of_key(map, write.name, was, new)

    def _of_commits(self, old: Objects, new: Objects) -> Iterator[str]:
        """Committed states were learnt, and so are ordered, for as long as nothing is erased."""
        for (name, _), entry in new.history.young.unlike(old.history.young).items():
            is_object = not (entry.type.unknown or is_placeholder(entry.type.text))
            if is_object and entry is new.committed(name):
                last = self._committed.get((name, entry.generation), entry)
                self._committed[name, entry.generation] = entry
                lacks = entry.type.lattice.difference
                if lacks(last.state, entry.state) and lacks(entry.state, last.state):
                    yield f"two committed states of {name!r} are not ordered"

    def _of_key(self, map: str, name: str, was: StoredEntry | None, now: Objects) -> Iterator[str]:
        """Erasure is safe only if a ballot is accepted near its epoch, and is promised for long."""
        if entry := now.entries.get(name):
            ballot = Ballots.of(entry.state).accepted.ballot
            if ballot > self._accepted.get(name, 0):
                self._accepted[name] = ballot
                if epoch_of(ballot) < epochs.floor(now.epoch):
                    yield f"{name!r} has accepted a new ballot from below the floor"
        elif was and now.generation_of(now.entries.get(map)) == now.generation_of(was):
            promised_in = epoch_of(Ballots.of(was.state).promise)
            if promised_in >= epochs.horizon(now.epoch):
                yield f"{name!r} was erased with a recent promise"

    def _members(self, replica: ReplicaState) -> list[ReplicaState]:
        """The members, if this replica is one of the latest configuration."""
        membership, latest = membership_of(replica), self._configurations.latest
        if membership.id not in latest.members:
            return []
        by_id = {each.id: each for each in self._replicas.values()}  # a moved one comes last
        return [by_id[id].state for id in sorted(latest.members) if id in by_id]

    def _check_one_type(self, name: str, entry: StoredEntry, replica: ReplicaState) -> None:
        for member in () if is_placeholder(entry.type.text) else self._members(replica):
            other = objects_of(member).entries.get(name)
            if other is None or is_placeholder(other.type.text):
                continue
            if other.generation == entry.generation and other.type != entry.type:
                raise Broken("types", f"{name!r} is {entry.type.text} and {other.type.text}")

    def _of_new_epoch(self, replica: ReplicaState) -> Iterator[str]:
        """Every member is in the epoch before, and has each tombstone that is void from now on."""
        members, voided = self._members(replica), epochs.horizon(self._epoch) - 1
        stores = [objects_of(member) for member in members]
        if any(each.epoch < self._epoch - 1 for each in stores):
            yield f"epoch {self._epoch} began before every member was in the one before"
        for holder in members:
            for name in sorted(ledger_of(holder).garbage.names(voided)):
                entry = objects_of(holder).entries.get(name)
                if entry and any(_lacks(m.entries.get(name), entry, voided) for m in stores):
                    yield f"a tombstone of {name!r} became void before every member had it"


def _lacks(theirs: StoredEntry | None, entry: StoredEntry, epoch: int) -> bool:
    """Whether `theirs` has something that a tombstone of `entry`, made in `epoch`, should hide."""
    if theirs is None:
        return False
    if theirs.generation < entry.generation and epochs.made_in(entry.generation) == epoch:
        return True
    if theirs.generation != entry.generation or theirs.type != entry.type:
        return False
    if is_key_type(entry.type.text):
        is_tombstone = epoch in entry.type.lattice.tombstones(entry.state)
        is_older = (
            Ballots.of(theirs.state).accepted.ballot < Ballots.of(entry.state).accepted.ballot
        )
        return is_tombstone and is_older and KeyValue.accepted_in(theirs.state).value is not None
    if not entry.type.lattice.deletes_keys:
        return False
    held = cells_of(theirs.state)
    tombstones = ((k, c) for k, c in cells_of(entry.state).items() if cells.deleted_in(c) == epoch)
    return any(cells.is_write(held.get(key, b"")) and held[key] < cell for key, cell in tombstones)
