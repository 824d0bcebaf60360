"""Asking particular addresses who is there, outside any configuration."""

from typing import Final

from attrs import frozen
from immutables import Map

from rla.core.cluster.protocol.calls import Poll
from rla.core.cluster.protocol.effects import ClientEffect, Return, Send
from rla.core.cluster.protocol.messages import Enlist, Hello, Status

PATIENCE: Final = 30  # ticks of the retry timer


@frozen
class Polling:
    """A `Poll` that some of its addresses have yet to answer."""

    number: int  # of the call
    call: Poll
    found: Map[str, Status | str] = Map()
    age: int = 0

    def requests(self, round: int) -> list[Send]:
        if self.call.enlist is None:
            sends = [Send(address, Hello(round, self.call.view)) for address in self.call.addresses]
        else:
            stage, view, ids = self.call.enlist
            pairs = zip(self.call.addresses, ids, strict=True)
            sends = [Send(address, Enlist(round, id, view, stage)) for address, id in pairs]
        return [send for send in sends if send.to not in self.found]


@frozen
class Polls:
    """The open polls. Each ends within PATIENCE, so none needs a timeout."""

    open: Map[int, Polling] = Map()  # by round

    def start(self, round: int, number: int, call: Poll, out: list[ClientEffect]) -> "Polls":
        polling = Polling(number, call)
        out += polling.requests(round)
        return self._update(round, polling, out)

    def failed(self, address: str, reason: str, out: list[ClientEffect]) -> "Polls":
        """A failure counts only after a retry, since the first may be an old connection's."""
        polls = self
        for round, polling in sorted(self.open.items()):
            if polling.age:
                polls = polls.found(round, address, reason, out)
        return polls

    def tick(self, out: list[ClientEffect]) -> "Polls":
        polls = self
        for round, old in sorted(self.open.items()):
            found = old.found
            if old.age >= PATIENCE:
                found = Map({at: found.get(at, "no answer") for at in old.call.addresses})
            polling = Polling(old.number, old.call, found, old.age + 1)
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
        return self._update(round, Polling(old.number, old.call, found, old.age), out)

    def _update(self, round: int, polling: Polling, out: list[ClientEffect]) -> "Polls":
        if not all(address in polling.found for address in polling.call.addresses):
            return Polls(self.open.set(round, polling))
        out.append(Return(polling.number, polling.found))
        return Polls(self.open.delete(round)) if round in self.open else self
