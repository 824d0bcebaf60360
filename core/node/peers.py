"""What a node knows of the others: where they are, who has forgotten, who has acknowledged."""

from collections.abc import Iterable, Mapping
from typing import Generic

from rla.core.collections.persistent import PersistentMap
from rla.core.configuration import C, includes
from rla.core.errors import InvalidValue
from rla.core.frozen import evolve, frozen
from rla.core.knowledge import Knowledge, S, State
from rla.core.machine.address import normal_address, split_address
from rla.core.machine.names import check_name


@frozen
class Directory:
    """Addresses and identities, which travel with every message. Both only grow.

    An identity is born with a node's data folder, or at each start if it has none. So a replica
    that has had two has forgotten what it acknowledged, and must never count in a quorum again.
    """

    # the first that is heard holds, so the user's own come first
    addresses: PersistentMap[str, str]
    by_name: bool = False  # in memory, a name is an address
    identities: frozenset[tuple[str, str]] = frozenset()  # (name, identity), of replicas only
    # why an address does not answer, for error messages
    trouble: PersistentMap[str, str] = PersistentMap()

    @staticmethod
    def of(addresses: Mapping[str, str]) -> "Directory":
        """From the user's own addresses, once they are checked."""
        if not isinstance(addresses, Mapping):
            raise InvalidValue(f'addresses= maps names to "host:port", unlike {addresses!r}')
        for name, address in addresses.items():
            check_name(name)
            if not split_address(address)[1]:
                raise InvalidValue(f"nobody can reach {name!r} at {address}: give it a fixed port")
        return Directory(PersistentMap()).merge(addresses.items(), ())

    def address(self, name: str) -> str | None:
        return name if self.by_name else self.addresses.get(name)

    def addresses_of(self, names: Iterable[str]) -> tuple[tuple[str, str], ...]:
        known = () if self.by_name else filter(self.addresses.__contains__, names)
        return tuple((name, self.addresses[name]) for name in known)

    def has_forgotten(self, replica: str) -> bool:
        return sum(name == replica for name, _ in self.identities) > 1

    def merge(
        self, addresses: Iterable[tuple[str, str]], identities: Iterable[tuple[str, str]]
    ) -> "Directory":
        new = {name: normal_address(at) for name, at in addresses if name not in self.addresses}
        identities = self.identities.union(identities)
        return evolve(self, addresses=self.addresses.update(new), identities=identities)

    def note(self, address: str, trouble: str) -> "Directory":
        return evolve(self, trouble=self.trouble.set(address, trouble))

    def explain(self, name: str) -> str:
        address = self.address(name)
        if address is None:
            return f"{name} (its address is unknown)"
        if self.has_forgotten(name):
            return f"{name} (it restarted without its data: replace it under a new name)"
        where = "" if self.by_name else f" at {address}"
        return f"{name}{where} ({self.trouble.get(address, 'no answer')})"


@frozen
class Acknowledgements(Generic[S, C]):
    """The paper's reliable broadcast: who is known to have `committed` on disk.

    Every node passes on what it knows to be committed until that is acknowledged, so a commit
    survives both loss and the crash of the process that made it.
    """

    committed: State[S, C]
    established: C  # the latest configuration that a quorum of its own members has acknowledged
    of_state: frozenset[str] = frozenset()
    of_configuration: frozenset[str] = frozenset()

    def following(self, committed: State[S, C]) -> "Acknowledgements[S, C]":
        if committed.configuration != self.committed.configuration:
            return Acknowledgements(committed, self.established)
        if committed != self.committed:
            return evolve(self, committed=committed, of_state=frozenset())
        return self

    def count(self, sender: str, response: Knowledge[S, C]) -> "Acknowledgements[S, C]":
        configuration = self.committed.configuration
        if not includes(response.committed.configuration, configuration):
            return self
        senders = self.of_configuration | {sender}
        has_quorum = configuration.is_quorum(configuration.members & senders)
        return Acknowledgements(
            self.committed,
            configuration if has_quorum else self.established,
            self.of_state | {sender} if response.has_committed(self.committed) else self.of_state,
            senders,
        )

    def missing(self, everyone: Iterable[str]) -> set[str]:
        """Members need each commit, to help other proposals. The rest need only find members."""
        members = self.committed.configuration.members
        return {*(members - self.of_state), *(set(everyone) - self.of_configuration)}
