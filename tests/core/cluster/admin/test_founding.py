"""Unattended founding, under seeded faults, with a planted fault for each of its rules.

    python -m tests.core.cluster.admin.test_founding 2000

runs that many seeds of each history.
"""

import sys
from contextlib import suppress
from random import Random

import pytest
from attrs import evolve

from rla.adt import Register
from rla.core import InvalidValue
from rla.core.cluster.admin import founding
from rla.core.cluster.admin.founding import Founding, checked_founders
from rla.core.cluster.protocol.messages import Status
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.cluster.replica.machine import as_founder, membership_of
from rla.core.cluster.replica.membership import Membership
from rla.transports.memory import Faults
from rla.transports.memory.cluster import OpenCluster


class SecondCluster(AssertionError):
    pass


class Fleet:
    """Hosts that all run `rla serve` with the same founders. All are down at first."""

    def __init__(self, seed, founders, spares=0):
        self.random = random = Random(seed)
        loss, lag = random.choice((0, 0, 0.02)), random.choice((0.002, 0.05))
        faults = Faults(delay=(0.0002, lag), loss=loss, duplication=loss, sync=(0.0002, lag))
        self.cluster = OpenCluster(0, seed=seed, faults=faults, sizes=Sizes())
        hosts = [self.cluster.start_replica() for _ in range(founders + spares)]
        self.founders, self.spares = hosts[:founders], hosts[founders:]
        self.running, self.reports, self.clusters = {}, {}, set()
        for host in hosts:
            self.cluster.crash(host)

    def view(self, host):
        return membership_of(self.cluster.replicas[host].state).view

    def start(self, host, wipe=False):
        self.stop(host)
        self.cluster.restart(host, wipe=wipe)
        replica = self.cluster.replicas[host]
        replica.state = as_founder(replica.state)
        id, reports = replica.id, self.reports.setdefault(host, [])
        part = Founding(tuple(self.founders), id, host, lambda: self.view(host), reports.append)
        client = self.cluster.client([], timeout=None)
        self.running[host] = client, self.cluster.spawn(part.run(client))

    def stop(self, host):
        if host in self.running:
            client, task = self.running.pop(host)
            task.cancel()
            self.cluster.crash(client)
            self.cluster.crash(host)

    async def wait(self, seconds):
        for _ in range(1 + int(4 * seconds)):
            await self.cluster.sleep(seconds / (1 + int(4 * seconds)))
            views = [self.view(host) for host in self.running]
            self.clusters |= {view.committed.cluster for view in views if view}
            if len(self.clusters) > 1:
                raise SecondCluster(self.clusters)

    async def form(self):
        """In any order, with crashes on the way."""
        for host in self.random.sample(self.founders + self.spares, len(self.cluster.addresses)):
            await self.wait(self.random.choice((0, 0.3, 4)) * self.random.random())
            self.start(host)
        for _ in range(self.random.choice((0, 0, 2))):
            await self.wait(self.random.uniform(2.9, 3.6))  # about when they found the cluster
            self.start(self.random.choice(self.founders))
        for _ in range(60):
            if all(map(self.view, self.founders)):
                break
            await self.wait(0.5)
        assert all(map(self.view, self.founders)), "no cluster was formed"
        assert not any(map(self.view, self.spares))
        await self.operate(lambda client: Register(client, "kept", int).write(7))

    async def operate(self, work):
        """With a client that then goes, so that it is no evidence of the cluster."""
        client = self.cluster.client(list(self.running), timeout=60)
        try:
            return await work(client)
        finally:
            self.cluster.crash(client)

    async def check_kept(self):
        assert await self.operate(lambda client: Register(client, "kept", int).read()) == 7

    def play(self, history):
        try:
            self.cluster.run(history(self))
        finally:
            for host in list(self.running):
                self.stop(host)


async def one_is_wiped(fleet):
    await fleet.form()
    fleet.start(wiped := fleet.random.choice(fleet.founders), wipe=True)
    await fleet.wait(6)
    assert f"`rla member replace {wiped} {wiped}`" in fleet.reports[wiped][-1]
    await fleet.operate(lambda client: client.reconfigure(add=[wiped], remove=[wiped]))
    await fleet.check_kept()


async def most_are_wiped_while_the_last_is_down(fleet):
    await fleet.form()
    survivor, *wiped = fleet.random.sample(fleet.founders, len(fleet.founders))
    for host in fleet.founders:
        fleet.stop(host)
    await fleet.wait(1)
    for host in wiped:
        fleet.start(host, wipe=True)
    await fleet.wait(6)
    assert all(f"waiting for the founders at {survivor}" in fleet.reports[h][-1] for h in wiped)


async def the_only_founder_is_wiped_once_the_cluster_has_grown(fleet):
    await fleet.form()
    await fleet.operate(lambda client: client.reconfigure(add=fleet.spares))
    fleet.start(fleet.founders[0], wipe=True)
    await fleet.wait(6)
    await fleet.check_kept()


async def replaced_founders_come_back_empty(fleet):
    await fleet.form()
    await fleet.operate(lambda client: client.reconfigure(add=fleet.spares, remove=fleet.founders))
    for host in fleet.founders:
        fleet.stop(host)
    await fleet.wait(2)
    for host in fleet.founders:
        fleet.start(host, wipe=True)
    await fleet.wait(6)
    assert all("founding no cluster" in fleet.reports[host][-1] for host in fleet.founders)
    await fleet.check_kept()


async def a_founder_restarts_just_before_a_member_is_back(fleet):
    """The member can reach only that founder, whose new run must get the whole wait too."""
    await fleet.form()
    await fleet.operate(lambda client: client.reconfigure(add=fleet.spares))
    for host in list(fleet.running):
        fleet.stop(host)
    await fleet.wait(1)
    for host in fleet.founders:
        fleet.start(host, wipe=True)
    await fleet.wait(2.4)
    fleet.start(fleet.founders[0])
    await fleet.wait(1.6)
    fleet.start(fleet.spares[0])
    await fleet.wait(4)


async def empty_founders_that_met_the_cluster_restart_alone(fleet):
    await fleet.form()
    await fleet.operate(lambda client: client.reconfigure(add=fleet.spares))
    for host in fleet.founders:
        fleet.start(host, wipe=True)
    await fleet.wait(5)
    for host in list(fleet.running):
        fleet.stop(host)
    await fleet.wait(1)
    for host in fleet.founders:
        fleet.start(host)
    await fleet.wait(6)


HISTORIES = {  # with the numbers of founders and of spares
    one_is_wiped: (3, 1),
    most_are_wiped_while_the_last_is_down: (3, 0),
    the_only_founder_is_wiped_once_the_cluster_has_grown: (1, 2),
    replaced_founders_come_back_empty: (2, 1),
    a_founder_restarts_just_before_a_member_is_back: (2, 1),
    empty_founders_that_met_the_cluster_restart_alone: (2, 1),
}


def play(history, seeds):
    for seed in range(seeds):
        try:
            Fleet(seed, *HISTORIES[history]).play(history)
        except AssertionError as error:
            error.add_note(f"seed {seed} of {history.__name__}")
            raise


@pytest.mark.parametrize("history", HISTORIES, ids=lambda history: history.__name__)
def test_one_cluster_forms_and_never_a_second(history):
    play(history, 4)


def a_majority_is_enough(patch):
    async def identify(caller, addresses):
        found = await caller.submit(founding.Poll(addresses))
        return {at: status for at, status in found.items() if isinstance(status, Status)}

    def obstacle(self, found, original=Founding._obstacle):
        up = {at: status for at, status in found.items() if isinstance(status, Status)}
        if 2 * len(up) > len(self.founders):
            return original(evolve(self, founders=tuple(up)), up)
        return original(self, found)

    patch.setattr(founding, "identify", identify)
    patch.setattr(Founding, "_obstacle", obstacle)


def founders_do_not_wait(patch):
    patch.setattr(founding, "_QUIET_POLLS", 0)


def a_blank_replica_notes_no_message(patch):
    patch.setattr(Membership, "meet_cluster", lambda self: self)


def replaced_founders_are_not_greeted(patch):
    patch.setattr(Founding, "_replaced", lambda self, view: ())


def a_meeting_is_not_stored(patch):
    patch.setitem(globals(), "as_founder", lambda state: state)


def a_restart_does_not_renew_the_wait(patch):
    runs = founding._runs
    patch.setattr(founding, "_runs", lambda found: frozenset(id for id, _ in runs(found)))


@pytest.mark.parametrize(
    ("fault", "history"),
    [
        (a_majority_is_enough, most_are_wiped_while_the_last_is_down),
        (founders_do_not_wait, the_only_founder_is_wiped_once_the_cluster_has_grown),
        (a_blank_replica_notes_no_message, the_only_founder_is_wiped_once_the_cluster_has_grown),
        (replaced_founders_are_not_greeted, replaced_founders_come_back_empty),
        (a_meeting_is_not_stored, empty_founders_that_met_the_cluster_restart_alone),
        (a_restart_does_not_renew_the_wait, a_founder_restarts_just_before_a_member_is_back),
    ],
    ids=lambda function: function.__name__,
)
def test_a_planted_fault_founds_a_second_cluster(fault, history, monkeypatch):
    fault(monkeypatch)
    with pytest.raises(SecondCluster):
        play(history, 20)


@pytest.mark.parametrize("founders", [["a:1", "A:1"], ["a:0"], ["0.0.0.0:1"], ["[::]:1"], ["a"]])
def test_founders_that_could_never_meet_are_refused(founders):
    with pytest.raises(InvalidValue):
        checked_founders(founders)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        for each in HISTORIES:
            play(each, int(sys.argv[1]))
            print(f"{each.__name__}: one cluster in each of {sys.argv[1]} seeds", flush=True)
