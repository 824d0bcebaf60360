"""What must hold of every view that any process ever sends."""

from collections.abc import Iterable

from rla.core.cluster.protocol.configuration import ClusterConfiguration, ClusterView
from rla.core.configuration import includes
from rla.verify.simulation.failure import Broken


class Configurations:
    def __init__(self, first: ClusterView) -> None:
        self.views = {first}
        self.committed = [first.committed]
        self.proposed: list[ClusterConfiguration] = []
        self._may_join = set(first.committed.directory.values())
        self._may_leave: set[str] = set()

    @property
    def latest(self) -> ClusterConfiguration:
        return self.committed[-1]

    def allow(self, add: Iterable[str], remove: Iterable[str]) -> None:
        """Note that an administrator asked for this change, so that views may contain it."""
        self._may_join.update(add)
        self._may_leave.update(remove)

    def see(self, view: ClusterView) -> None:
        self.views.add(view)
        if not all(configuration.members for configuration in view.queried):
            changes = " and ".join(sorted(map(describe, view.pending)))
            raise Broken("configurations", f"no members are left once {changes} take effect")
        target = view.target
        unasked = set(target.directory.values()) - self._may_join
        unasked |= {target.directory[id] for id in target.removed} - self._may_leave
        if unasked:
            raise Broken("configurations", f"nobody asked to add or remove {min(unasked)}")
        self.proposed += [
            configuration for configuration in view.pending if configuration not in self.proposed
        ]
        if (new := view.committed.unmoved) not in self.committed:
            earlier = [old for old in self.committed if includes(new, old)]
            later = [old for old in self.committed if includes(old, new)]
            for old in self.committed:
                if old not in earlier + later:
                    both = f"{describe(old)} and {describe(new)}"
                    raise Broken(
                        "configurations", f"{both} were committed: neither includes the other"
                    )
            self.committed = [*earlier, new, *later]


def describe(configuration: ClusterConfiguration) -> str:
    members = (
        host(m.address) + (f"×{m.votes}" if m.votes > 1 else "") for m in configuration.listing()
    )
    return "{" + ", ".join(members) + "}"


def host(address: str) -> str:
    return address.partition(":")[0]
