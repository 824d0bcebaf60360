"""Messages that a replica has made and may not send yet.

A quorum is safe only if each replica remembers all that it has acknowledged. So a message is
withheld until all that it shows is on disk.

After a start, responses are also withheld until the other replicas have shown the marks that they
saw of this one (lineage.py), or have proved to be down, or a heartbeat has passed. So a replica
whose data folder was rolled back is found out before it serves.
"""

from collections.abc import Iterable
from typing import Final

from rla.core.cluster.protocol.messages import BatchResponse, Changed, Page
from rla.core.frozen import evolve, frozen
from rla.core.machine.effects import Send

_RESPONSES: Final = (BatchResponse, Page, Changed)  # what counts toward a quorum


@frozen
class Outbox:
    durable: int  # everything up to this version is on disk
    barrier: int  # every message waits for this version, which stores the view, epoch and run
    awaited: frozenset[str]  # the addresses of the replicas that have yet to vouch for this run
    withheld: tuple[tuple[int, Send], ...] = ()  # each until that version is durable

    def adding(self, sends: Iterable[Send], shown: int) -> "Outbox":
        """For messages that show everything up to version `shown`."""
        new = [(max(shown, self.barrier), send) for send in sends]
        return Outbox(self.durable, self.barrier, self.awaited, (*self.withheld, *new))

    def is_open(self, shown: int) -> bool:
        """Whether any message that shows no more than that may go at once."""
        return shown <= self.durable >= self.barrier and not self.awaited

    def synced(self, version: int) -> "Outbox":
        return Outbox(max(self.durable, version), self.barrier, self.awaited, self.withheld)

    def no_longer_awaiting(self, source: str | int) -> "Outbox":
        return evolve(self, awaited=self.awaited - {source}) if source in self.awaited else self

    def rounds_for(self, peer: int) -> tuple[int, ...]:
        """The rounds whose responses to that connection are here."""
        messages = [send.message for _, send in self.withheld if send.to == peer]
        return tuple([each.round for each in messages if isinstance(each, BatchResponse | Page)])

    def release(self) -> tuple["Outbox", list[Send]]:
        """Take out the messages that may now be sent."""
        withheld, due = [], []
        for version, send in self.withheld:
            if version > self.durable or (self.awaited and isinstance(send.message, _RESPONSES)):
                withheld.append((version, send))
            else:
                due.append(send)
        return Outbox(self.durable, self.barrier, self.awaited, (*withheld,)) if due else self, due
