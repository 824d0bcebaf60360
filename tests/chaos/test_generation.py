"""A generation's history shows a name that outlives its prefix, and an entry that goes early."""

import time

import pytest

from rla.transports.memory import Cluster
from rla.verify.history import check
from rla.verify.history.call import RecordedCall
from tests.chaos.generation import Generation
from tests.chaos.objects import Step


class Forgetful:
    async def delete(self, prefix):
        pass


@pytest.mark.parametrize(("left", "verdicts"), [((), []), ((7,), ["violated"])])
@pytest.mark.parametrize("kind", ["GrowSet", "Custom"])
async def test_a_name_must_be_empty_once_its_prefix_is_deleted(kind, left, verdicts):
    generation = Generation("g/")
    target = generation.add(kind)

    def instant(*step_and_result):
        now = time.monotonic()
        return RecordedCall("ann", target.name, target.judged_as, *step_and_result, now, now)

    added = instant("add", 7, None)
    await generation.delete("bob", Forgetful())
    history = [added, *generation.history(), instant("read", None, left)]
    assert [objection.verdict for objection in check(history)] == verdicts


async def test_an_entry_may_not_go_before_its_ttl():
    generation, client = Generation("g/"), Cluster().client()
    target = generation.add("Map")
    await target.call("ann", client, Step("set_expiring", ("z", 0, 1000)))
    await target.call("ann", client, Step("get", "z"))
    assert check(generation.history()) == ()
    await target.call("ann", Cluster().client(), Step("get", "z"))  # a cluster that lacks it
    assert [objection.verdict for objection in check(generation.history())] == ["violated"]
