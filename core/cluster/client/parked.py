"""A watch's next read, sent ahead to wait at the replicas until the object changes.

To a replica, a *parked* read is a request that arrives late: just after the change. To the client
it is the first round of a proposal of its own, which is concluded as any other. So what it gives is
an ordinary read that began when it was parked. If one round is not enough, it gives nothing, and
the watcher reads as usual.

Unlike a proposal of the batcher, it holds up no other call on its name, and is never repeated. Its
answers reach the cache as late responses do.
"""

from typing import NamedTuple

from rla.core.cluster.client.proposal import transitions
from rla.core.cluster.client.proposal.phases import Answers, Context, Done, Proposal
from rla.core.cluster.client.proposal.progress import Progress
from rla.core.cluster.protocol.calls import Query, QueryOnce, Reading
from rla.core.cluster.protocol.epochs import Origin
from rla.core.cluster.protocol.messages import Answer, Ask, BatchResponse
from rla.core.machine.calls import Waiter


class ParkedRead(NamedTuple):
    """It was sent under the present view."""

    round: int
    proposal: Proposal
    answers: Answers = ()
    epochs: tuple[int, ...] = ()  # of the answers
    is_overdue: bool = False  # whether it had answers when the hedge timer last fired

    @staticmethod
    def begin(
        round: int,
        query: Waiter[Query | QueryOnce],
        cached: tuple[Progress, Origin] | None,
        context: Context,
    ) -> "ParkedRead | None":
        """None if the cache needs an ordinary read, as no late response fills or renews it."""
        proposal = transitions.begin(query.call.name, (query,), cached, context).proposal
        is_current = cached is not None and not proposal.origin.outdated
        is_fit = is_current or proposal.type.lattice.totally_ordered
        return ParkedRead(round, proposal) if is_fit else None

    @property
    def heard(self) -> dict[str, int]:
        """The version of each replica that has answered."""
        return {id: answer.version for id, answer in self.answers}

    def ask(self, replica: str) -> Ask:
        """It writes nothing back, so a replica keeps next to nothing for it."""
        return self.proposal.ask(replica)._replace(delta=self.proposal.type.lattice.dump(None))

    def hearing(self, response: BatchResponse, answer: Answer) -> "ParkedRead":
        if response.replica in self.heard:
            return self
        answers = (*self.answers, (response.replica, answer))
        return self._replace(answers=answers, epochs=(*self.epochs, response.epoch))

    def conclude(self, context: Context) -> Reading | None:
        """Once quorums have answered."""
        context = context._replace(epoch=max(self.epochs), born=min(self.epochs))
        step = transitions.conclude(self.proposal, self.answers, context)
        value = step.returns[0].value if isinstance(step, Done) else None
        return value if isinstance(value, Reading) else None
