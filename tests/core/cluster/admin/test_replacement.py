"""Replicas that replace their former selves, under seeded faults, with planted faults too.

    python -m tests.core.cluster.admin.test_replacement 500

runs that many seeds of each history.
"""

import sys
from contextlib import asynccontextmanager
from random import Random

import pytest
from attrs import evolve

from rla.adt import GrowSet
from rla.core.cluster import Received
from rla.core.cluster.admin import replacement
from rla.core.cluster.admin.replacement import Replace, Replacement, Settled, Wait, decide
from rla.core.cluster.protocol.configuration import ClusterConfiguration
from rla.core.cluster.protocol.messages import Status
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.cluster.replica.machine import membership_of
from rla.core.view import View
from rla.transports.memory import Faults
from rla.transports.memory.cluster import OpenCluster
from rla.transports.memory.scheduler import Future


class Wrong(AssertionError):
    pass


def require(condition, complaint):
    if not condition:
        raise Wrong(complaint)


class Pods:
    """A formed cluster whose hosts all run `rla serve --replace-self`."""

    def __init__(self, seed, size):
        self.random = random = Random(seed)
        loss, lag = random.choice((0, 0, 0.02)), random.choice((0.002, 0.05))
        faults = Faults(delay=(0.0002, lag), loss=loss, duplication=loss, sync=(0.0002, lag))
        self.cluster = OpenCluster(size, seed=seed, faults=faults, sizes=Sizes())
        self.founders, self.hosts = self.cluster.addresses, list(self.cluster.addresses)
        random.shuffle(self.hosts)
        self.tasks, self.clients, self.reports = {}, {}, {}
        self.dispensable = set()  # the ids that may be removed
        self.written = set()
        self.cluster.network.audit = self.audit
        self.on_step = lambda: None

    def audit(self, name, before, after, effects):
        if name in self.cluster.replicas and (view := membership_of(after).view):
            require(view.target.removed <= self.dispensable, "a member with its data is removed")
            self.on_step()

    def id(self, host):
        return self.cluster.replicas[host].id

    def membership(self, host):
        return membership_of(self.cluster.replicas[host].state)

    def start(self, host, wipe=False):
        self.stop(host)
        if wipe:
            self.dispensable.add(self.id(host))
        self.cluster.restart(host, wipe=wipe)
        self.begin_replacing(host)

    def begin_replacing(self, host):
        clients, reports = self.clients.setdefault(host, []), self.reports.setdefault(host, [])

        @asynccontextmanager
        async def connect(seeds):
            clients.append(client := self.cluster.client(seeds))
            try:
                yield client
            finally:
                self.cluster.crash(client)

        part = Replacement(self.founders, self.id(host), connect, reports.append)
        self.tasks[host] = self.cluster.spawn(part.run())

    def stop(self, host):
        if task := self.tasks.pop(host, None):
            task.cancel()
        for node in (host, *self.clients.pop(host, ())):
            self.cluster.crash(node)

    async def operate(self, work):
        client = self.cluster.client(timeout=60)
        try:
            return await work(client)
        finally:
            self.cluster.crash(client)

    async def write(self):
        element = len(self.written)
        await self.operate(lambda client: GrowSet(client, "kept", int).add(element))
        self.written.add(element)

    async def until(self, condition, complaint):
        """Returns at the very step that makes the condition true."""
        reached = Future(self.cluster.network.scheduler)
        self.on_step = lambda: condition() and reached.finish()
        self.cluster.network.scheduler.after(60, reached.finish)
        await reached
        self.on_step = lambda: None
        require(condition(), complaint)

    async def check_whole(self, hosts):
        """Those hosts become the members, and the first few of them alone have every write."""
        await self.until(
            lambda: all(self.membership(host).role == "member" for host in hosts),
            "a blank replica has not become a member",
        )
        members = await self.operate(lambda client: client.members())
        require({it.id for it in members} == set(map(self.id, hosts)), f"members: {members}")
        for host in hosts[len(hosts) // 2 + 1 :]:
            self.stop(host)
        read = await self.operate(lambda client: GrowSet(client, "kept", int).read())
        require(read == self.written, "a write is lost")
        return members

    async def check_no_attempt(self, host, reason):
        await self.cluster.sleep(20)  # two polls, each of which waits 8 s for a silent host
        reports = self.reports[host]
        require(not any(it.startswith("replacing") for it in reports), "it did not wait")
        require(reason is None or any(reason in it for it in reports), f"it said {reports}")

    def play(self, history):
        async def played():
            await self.write()
            await history(self)

        try:
            self.cluster.run(played())
        finally:
            for host in list(self.tasks):
                self.stop(host)


async def one_is_wiped(pods):
    """Of the others, only the one that is stopped in the end has the second write."""
    wiped, behind, _ = pods.hosts
    pods.stop(behind)
    await pods.write()
    pods.start(behind)
    pods.start(wiped, wipe=True)
    await pods.write()
    await pods.check_whole(pods.hosts)


async def two_of_five_are_wiped_at_once(pods):
    for host in pods.hosts[:2]:
        pods.start(host, wipe=True)
        await pods.cluster.sleep(pods.random.choice((0, 0, 1)) * pods.random.random())
    await pods.write()
    await pods.check_whole(pods.hosts)


async def two_of_three_are_wiped_at_once(pods):
    for host in pods.hosts[:2]:
        pods.start(host, wipe=True)
    for host in pods.hosts[:2]:
        await pods.check_no_attempt(host, "no quorum")


async def another_is_only_cut_off(pods):
    wiped, cut_off, *_ = pods.hosts
    pods.cluster.partition(cut_off)
    pods.start(wiped, wipe=True)
    pods.start(pods.cluster.start_replica())  # blank too, at an address that no member has
    await pods.until(lambda: pods.membership(wiped).role == "member", "it has not replaced itself")
    await pods.cluster.sleep(5)
    pods.cluster.heal()
    await pods.check_whole(pods.hosts)


async def the_quorum_is_cut_off_for_a_while(pods):
    wiped, cut_off, _ = pods.hosts
    pods.cluster.partition(cut_off)
    pods.start(wiped, wipe=True)
    await pods.check_no_attempt(wiped, f"no quorum without {cut_off}")
    pods.cluster.heal()
    await pods.check_whole(pods.hosts)


async def the_former_self_was_only_cut_off_and_comes_back(pods):
    """As when a node is given up for lost, and its pod gets a new volume."""
    host = pods.hosts[0]
    former = pods.cluster.replicas[host]
    pods.start(host, wipe=True)
    await pods.until(lambda: pods.membership(host).role == "member", "it has not replaced itself")
    await pods.write()
    pods.stop(elsewhere := pods.cluster.start_replica())
    pods.cluster.replicas[elsewhere] = former
    pods.start(elsewhere)
    await pods.check_no_attempt(elsewhere, None)
    require(pods.membership(elsewhere).role == "removed", "the former self thinks it is a member")
    await pods.check_whole(pods.hosts)


async def a_members_address_leads_only_the_blank_replica_to_itself(pods):
    """As when its own hosts file has the member's name."""
    member, twin = pods.hosts[0], pods.cluster.start_replica()
    network, send = pods.cluster.network, pods.cluster.network.send

    def misdirected(sender, effect):
        clients = {client.name: client for client in pods.clients.get(twin, ())}
        if sender in clients and effect.to == member:
            send(sender, evolve(effect, to=twin))
        elif sender == twin and isinstance(effect.to, int):
            for client in clients.values():
                if network._numbers[client.name] == effect.to:
                    network.scheduler.after(0.001, client.handle, Received(member, effect.message))
        else:
            send(sender, effect)

    network.send = misdirected
    pods.start(twin)
    await pods.check_no_attempt(twin, f"no member has called this replica at {member}")


async def its_removal_is_already_pending(pods):
    """The operator's client has died, so the change stays pending until a replica takes over."""
    wiped, witness, *_ = pods.hosts
    pods.dispensable.add(pods.id(wiped))
    await abandon(pods, witness, remove=[wiped])
    pods.start(wiped, wipe=True)
    await pods.until(lambda: not pods.membership(witness).view.pending, "the change is stuck")
    await pods.check_no_attempt(wiped, None)
    await pods.check_whole(pods.hosts[1:])


async def it_is_removed_while_the_replica_polls(pods):
    wiped, cut_off, *rest = pods.hosts
    pods.cluster.partition(cut_off)
    pods.dispensable.add(pods.id(wiped))
    pods.cluster.restart(wiped, wipe=True)
    removal = pods.cluster.spawn(pods.operate(lambda client: client.reconfigure(remove=[wiped])))
    await pods.cluster.sleep(pods.random.uniform(4, 6))
    pods.begin_replacing(wiped)
    await removal
    await pods.check_no_attempt(wiped, None)
    await pods.check_whole([*rest, cut_off])


async def another_change_is_already_pending(pods):
    wiped, witness, *_ = pods.hosts
    await abandon(pods, witness, add=[added := pods.cluster.start_replica()])
    pods.start(wiped, wipe=True)
    await pods.until(
        lambda: pods.membership(wiped).view is not None, "it has not begun to replace itself"
    )
    require(pods.id(added) in pods.membership(wiped).view.committed.members, "it did not wait")
    await pods.check_whole([*pods.hosts, added])


async def abandon(pods, witness, **change):
    """Have an operator's client die as soon as a replica has its proposal."""
    client = pods.cluster.client(timeout=60)
    task = pods.cluster.spawn(client.reconfigure(**change))
    await pods.until(lambda: pods.membership(witness).view.pending, "nothing was proposed")
    task.cancel()
    pods.cluster.crash(client)


async def it_crashes_midway(pods):
    """From the moment at which it is enlisted until about the commit, and perhaps loses all."""
    host = pods.hosts[0]
    pods.start(host, wipe=True)
    for _ in range(pods.random.choice((1, 2))):
        await pods.until(lambda: pods.membership(host).view, "it was never enlisted")
        await pods.cluster.sleep(pods.random.uniform(0, 12) * pods.cluster.faults.delay[1])
        pods.stop(host)
        await pods.cluster.sleep(pods.random.choice((0.1, 6)))
        pods.start(host, wipe=pods.random.random() < 0.3)
    await pods.check_whole(pods.hosts)


async def a_member_with_two_votes_is_wiped(pods):
    host = pods.hosts[0]
    await pods.operate(lambda client: client.reconfigure(votes={host: 2}))
    pods.start(host, wipe=True)
    members = await pods.check_whole(pods.hosts)
    require([it.votes for it in members if it.address == host] == [2], "its votes are lost")


HISTORIES = {  # with the number of members
    one_is_wiped: 3,
    two_of_five_are_wiped_at_once: 5,
    two_of_three_are_wiped_at_once: 3,
    another_is_only_cut_off: 5,
    the_quorum_is_cut_off_for_a_while: 3,
    the_former_self_was_only_cut_off_and_comes_back: 3,
    a_members_address_leads_only_the_blank_replica_to_itself: 3,
    its_removal_is_already_pending: 4,
    it_is_removed_while_the_replica_polls: 5,
    another_change_is_already_pending: 3,
    it_crashes_midway: 3,
    a_member_with_two_votes_is_wiped: 4,
}


def play(history, seeds):
    for seed in range(seeds):
        try:
            Pods(seed, HISTORIES[history]).play(history)
        except Exception as error:
            error.add_note(f"seed {seed} of {history.__name__}")
            raise


@pytest.mark.parametrize("history", HISTORIES, ids=lambda history: history.__name__)
def test_only_a_former_self_is_replaced_and_no_write_is_lost(history):
    play(history, 2)


def any_silent_member_will_do(patch):
    def former_self(me, view, found):
        silent = (it for it in view.target.listing() if isinstance(found[it.address], str))
        return next(silent, None)

    async def replace(self, former, view):
        async with self.connect(self.founders) as client:
            await client.reconfigure(remove=[former.id])

    patch.setattr(replacement, "_former_self", former_self)
    patch.setattr(replacement, "_was_called", lambda own: True)
    patch.setattr(Replacement, "_replace", replace)


def it_need_not_have_been_called(patch):
    patch.setattr(replacement, "_was_called", lambda own: True)


def whatever_answers_is_live(patch):
    the_view_is_not_confirmed(patch)
    patch.setattr(replacement, "is_live", lambda id, status: isinstance(status, Status))


def the_view_is_not_confirmed(patch):
    async def is_current(client, view):
        return True

    patch.setattr(replacement, "_is_current", is_current)


def pending_changes_are_overlooked(patch):
    the_view_is_not_confirmed(patch)
    views = replacement._views
    patch.setattr(replacement, "_views", lambda found: [View(it.committed) for it in views(found)])


def only_a_blank_replica_acts(patch):
    patch.setattr(replacement, "_was_called", lambda own: own.view is None and own.has_met_cluster)


@pytest.mark.parametrize(
    ("fault", "history", "complaint"),
    [
        (any_silent_member_will_do, another_is_only_cut_off, "with its data is removed"),
        (
            it_need_not_have_been_called,
            a_members_address_leads_only_the_blank_replica_to_itself,
            "with its data is removed",
        ),
        (whatever_answers_is_live, two_of_three_are_wiped_at_once, "did not wait"),
        (pending_changes_are_overlooked, its_removal_is_already_pending, "did not wait"),
        (the_view_is_not_confirmed, it_is_removed_while_the_replica_polls, "did not wait"),
        (only_a_blank_replica_acts, it_crashes_midway, "has not become a member"),
    ],
    ids=lambda it: getattr(it, "__name__", ""),
)
def test_a_planted_fault_is_caught(fault, history, complaint, monkeypatch):
    fault(monkeypatch)
    with pytest.raises(Wrong, match=complaint):
        play(history, 20)


def answers(view, **changes):
    """From replica "new", blank at "a:1", and from the members "b" and "c"."""
    found = {f"{id}:1": Status(1, id, view, None, (), None, 0) for id in "bc"}
    found["a:1"] = Status(1, "new", None, None, (), None, 0, has_met_cluster=True)
    return {at: evolve(status, **changes.get(at[0], {})) for at, status in found.items()}


def test_the_decision_counts_no_unfit_member_and_chooses_between_no_two_clusters():
    first = ClusterConfiguration.founding({id: f"{id}:1" for id in "abc"})
    view, other = View(first), View(ClusterConfiguration.founding({"c": "c:1"}))
    assert decide("new", answers(view)) == Replace(first.member("a"), view)
    assert decide("b", answers(view)) == Settled()
    assert decide("new", answers(None)) == Wait()
    assert "different clusters" in decide("new", answers(view, c={"view": other})).reason
    for unfit in ({"disqualified": "rolled back"}, {"unfit": "stalled"}):
        assert "no quorum without c:1" in decide("new", answers(view, c=unfit)).reason


if __name__ == "__main__":
    for each in HISTORIES:
        play(each, int(sys.argv[1]))
        print(f"{each.__name__}: right in each of {sys.argv[1]} seeds", flush=True)
