"""What a round can be for, and the request and the response that go with each purpose."""

from typing import NamedTuple, TypeAlias

from attrs import frozen

from rla.core.cluster.client.batcher import Batch, Batcher
from rla.core.cluster.client.transfer import ReadingPage, WritingPage
from rla.core.cluster.protocol.calls import ControlRequest, ListPage
from rla.core.cluster.protocol.configuration import ClusterView, ViewId
from rla.core.cluster.protocol.marks import Mark
from rla.core.cluster.protocol.messages import BatchRequest, BatchResponse, Merge, Page, Scan
from rla.core.machine.calls import Waiter
from rla.core.machine.message import Message


@frozen
class Confirming:
    """The first round under a new view, which carries no state. A replica that is joining, or has
    just joined, may know of no epoch, and would take a state of any age. This round finds the epoch
    to tell it. And once quorums know of a pending change, the epoch stops rising."""


Purpose: TypeAlias = Confirming | Batch | ReadingPage | WritingPage | Waiter[ControlRequest]


class Addressee(NamedTuple):
    """What begins every request to one replica."""

    id: str
    view: ClusterView | ViewId
    marks: tuple[Mark, ...]


def requests(
    purpose: Purpose, round: int, to: list[Addressee], epoch: int, batcher: Batcher
) -> list[Message]:
    """A request for each replica. They are not kept, so a repeat has the latest deltas."""
    match purpose:
        case Batch():
            pairs = zip(to, batcher.asks(purpose, [each.id for each in to]), strict=True)
            return [
                BatchRequest(round, id, view, asks, marks, epoch)
                for (id, view, marks), asks in pairs
            ]
        case ReadingPage(after, _, cutoffs):
            return _scans(ListPage("", after, True, cutoffs), round, to, epoch)
        case WritingPage():
            return [
                Merge(round, id, view, purpose.lacked_by(id), marks, epoch, purpose.born)
                for id, view, marks in to
            ]
        case Waiter(_, ListPage() as call):
            return _scans(call, round, to, epoch)
        case _:
            return [BatchRequest(round, id, view, (), marks, epoch) for id, view, marks in to]


def _scans(call: ListPage, round: int, to: list[Addressee], epoch: int) -> list[Message]:
    cutoffs, prefix, after = dict(call.cutoffs.versions), call.prefix, call.after
    return [
        Scan(round, id, view, prefix, after, 0, call.contents, cutoffs.get(id), marks, epoch)
        for id, view, marks in to
    ]


def fits(purpose: Purpose, response: BatchResponse | Page) -> bool:
    match purpose:
        case Batch():
            return (
                type(response) is BatchResponse
                and tuple([a.name for a in response.answers]) == purpose.names
            )
        case ReadingPage() | Waiter(_, ListPage()):
            return type(response) is Page
        case _:
            return type(response) is BatchResponse
