"""Asking particular addresses who is there, outside any configuration."""

from collections.abc import Container
from typing import Final

from rla.core.cluster.protocol.calls import Poll
from rla.core.cluster.protocol.marks import Sightings
from rla.core.cluster.protocol.messages import Enlist, Hello, Status
from rla.core.collections.persistent import PersistentMap
from rla.core.frozen import evolve, frozen
from rla.core.machine.address import is_numeric
from rla.core.machine.effects import ClientEffect, Return, Send

PATIENCE: Final = 30  # ticks of the retry timer
_FIRST_LOOKUP: Final = 80  # for a host name not yet reached, as a resolver may have to fail over


@frozen
class Polling:
    """A `Poll` that some of its addresses have yet to answer."""

    number: int  # of the call
    call: Poll
    sightings: Sightings  # so that a replica that has gone back says so in its answer
    found: PersistentMap[str, Status | str] = PersistentMap()
    age: int = 0

    def requests(self, round: int) -> list[Send]:
        if self.call.enlist is None:
            sends = [
                Send(address, Hello(round, self.call.view, self.sightings))
                for address in self.call.addresses
            ]
        else:
            stage, view, ids = self.call.enlist
            pairs = zip(self.call.addresses, ids, strict=True)
            sends = [Send(address, Enlist(round, id, view, stage)) for address, id in pairs]
        return [send for send in sends if send.to not in self.found]


@frozen
class Polls:
    """The open polls. Each ends within seconds, so none needs a timeout."""

    open: PersistentMap[int, Polling] = PersistentMap()  # by round

    def start(
        self, round: int, number: int, call: Poll, seen: Sightings, out: list[ClientEffect]
    ) -> "Polls":
        polling = Polling(number, call, seen)
        out += polling.requests(round)
        return self._update(round, polling, out)

    def failed(self, address: str, reason: str, out: list[ClientEffect]) -> "Polls":
        """A failure counts only after a retry, since the first may be an old connection's."""
        polls = self
        for round, polling in sorted(self.open.items()):
            if polling.age:
                polls = polls.found(round, address, reason, out)
        return polls

    def tick(self, tried: Container[str], out: list[ClientEffect]) -> "Polls":
        """`tried` has the addresses that have answered or failed before."""
        polls = self
        for round, old in sorted(self.open.items()):
            found = old.found
            for address in old.call.addresses if old.age >= PATIENCE else ():
                if old.age >= _FIRST_LOOKUP or address in tried or is_numeric(address):
                    found = found.set(address, found.get(address, "no answer"))
            polling = evolve(old, found=found, age=old.age + 1)
            out += polling.requests(round)
            polls = polls._update(round, polling, out)
        return polls

    def found(
        self, round: int, address: str, result: Status | str, out: list[ClientEffect]
    ) -> "Polls":
        old = self.open.get(round)
        if old is None or address not in old.call.addresses or address in old.found:
            return self
        found = old.found.set(address, result)
        return self._update(round, evolve(old, found=found), out)

    def _update(self, round: int, polling: Polling, out: list[ClientEffect]) -> "Polls":
        if not all(address in polling.found for address in polling.call.addresses):
            return Polls(self.open.set(round, polling))
        out.append(Return(polling.number, dict(polling.found.items())))
        return Polls(self.open.delete(round)) if round in self.open else self
