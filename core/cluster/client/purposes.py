"""What a round can be for, and the request and the response that go with each purpose."""

from typing import TypeAlias

from rla.core.cluster.client.batcher import Batch, Batcher
from rla.core.cluster.client.transfer import ReadingPage, WritingPage
from rla.core.cluster.protocol.calls import ControlRequest, ListPage, Waiter
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.messages import BatchRequest, BatchResponse, Message, Page, Scan

Purpose: TypeAlias = Batch | ReadingPage | WritingPage | Waiter[ControlRequest]


def requests(
    purpose: Purpose, round: int, replicas: list[str], view: ClusterView, batcher: Batcher
) -> list[Message]:
    """A request for each of `replicas`. They are not kept, so a repeat has the latest deltas."""
    match purpose:
        case Batch():
            asks = batcher.asks(purpose, replicas)
            return [
                BatchRequest(round, to, view, each) for to, each in zip(replicas, asks, strict=True)
            ]
        case ReadingPage() | WritingPage():
            return [purpose.request(round, to, view) for to in replicas]
        case Waiter(_, ListPage(prefix, after, contents)):
            return [Scan(round, to, view, prefix, after, 0, contents) for to in replicas]
        case _:
            return [BatchRequest(round, to, view, ()) for to in replicas]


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
