"""Commit-adopt and safe agreement, with their callers' steps taken in a chosen order."""

from itertools import combinations, count
from random import Random
from types import coroutine

from rla.adt import Adopt, Commit, CommitAdopt, SafeAgreement
from rla.transports.memory import Cluster


class Stepped:
    """A client that hands each call to whoever drives the caller."""

    @coroutine
    def submit(self, call):
        return (yield call)


def outcomes(handle, values, schedules):
    """For each schedule, the results by caller. Those that it does not run to the end stop."""
    cluster = Cluster(replicas=1)
    client = cluster.client()
    for name, schedule in zip(map(str, count()), schedules, strict=False):
        callers = [handle(Stepped(), name, int).propose(value) for value in values]
        calls, results = [caller.send(None) for caller in callers], {}
        for who in schedule:
            if who not in results:
                try:
                    calls[who] = callers[who].send(cluster.run(client.submit(calls[who])))
                except StopIteration as stop:
                    results[who] = stop.value
        for caller in callers:
            caller.close()
        yield results


def test_commit_adopt_in_every_order_of_two_callers():
    orders = [[int(n in second) for n in range(6)] for second in combinations(range(6), 3)]
    assert {(r[0], r[1]) for r in outcomes(CommitAdopt, [1, 1], orders)} == {(Commit(1), Commit(1))}
    assert {(r[0], r[1]) for r in outcomes(CommitAdopt, [1, 2], orders)} == {
        (Commit(1), Adopt(1)),
        (Adopt(2), Commit(2)),
        (Adopt(1), Adopt(1)),
        (Adopt(2), Adopt(2)),
        (Adopt(1), Adopt(2)),
    }


def test_safe_agreement_in_random_orders_of_three_callers():
    random = Random(0)
    orders = [random.sample([0, 1, 2] * 6, 18) for _ in range(60)]
    answers = [set(results.values()) for results in outcomes(SafeAgreement, [1, 2, 3], orders)]
    assert all(len(each - {None}) == 1 for each in answers)
    assert set().union(*answers) == {None, 1, 2, 3}
