import pytest

from rla.core.cluster.protocol.configuration import ClusterConfiguration
from rla.core.view import View
from rla.verify.simulation.configurations import Configurations
from rla.verify.simulation.failure import Broken

FIRST = ClusterConfiguration.founding({"1": "r1:7400", "2": "r2:7400"})
WITHOUT_1 = FIRST.changed({}, ["1"], {})
WITHOUT_2 = FIRST.changed({}, ["2"], {})
WITH_3 = FIRST.changed({"3": "r3:7400"}, [], {})


@pytest.fixture
def seen():
    configurations = Configurations(View(FIRST))
    configurations.allow(add=["r3:7400"], remove=["r1:7400", "r2:7400"])
    return configurations


def test_commits_may_be_seen_in_any_order(seen):
    both = WITH_3.join(WITHOUT_1)
    seen.see(View(both))
    seen.see(View(WITH_3))
    assert seen.committed == [FIRST, WITH_3, both]


def test_incomparable_commits_are_a_failure(seen):
    seen.see(View(WITHOUT_1))
    with pytest.raises(Broken, match="neither includes the other"):
        seen.see(View(WITH_3))


def test_any_join_with_no_members_is_a_failure(seen):
    with pytest.raises(Broken, match="no members are left"):
        seen.see(View(FIRST, frozenset([WITHOUT_1, WITHOUT_2, WITH_3])))


@pytest.mark.parametrize("change", [WITHOUT_1, WITH_3])
def test_a_change_that_nobody_asked_for_is_a_failure(change):
    with pytest.raises(Broken, match="nobody asked"):
        Configurations(View(FIRST)).see(View(FIRST).proposing(change))
