"""What a round can be for, and the request and the reply that go with each purpose."""

from typing import TypeAlias

from rla.core.cluster.client.batcher import Batch, Batcher
from rla.core.cluster.client.transfer import ReadingPage, WritingPage
from rla.core.cluster.protocol.calls import ListPage, Waiter
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.messages import BatchRequest, BatchResponse, Message, Page, Scan

Purpose: TypeAlias = Batch | ReadingPage | WritingPage | Waiter
"""A batch of names, a page of a transfer, or an errand: any other call that needs a round."""


def requests(
    purpose: Purpose, round: int, replicas: list[str], view: ClusterView, names: Batcher
) -> list[Message]:
    """One for each of `replicas`. Made when sent, and not kept: a repeat has the latest deltas."""
    match purpose:
        case Batch():
            asks = names.asks(purpose, replicas)
            return [
                BatchRequest(round, to, view, each) for to, each in zip(replicas, asks, strict=True)
            ]
        case ReadingPage() | WritingPage():
            return [purpose.request(round, to, view) for to in replicas]
        case Waiter(_, ListPage(prefix, after, contents)):
            return [Scan(round, to, view, prefix, after, 0, contents) for to in replicas]
        case _:
            return [BatchRequest(round, to, view, ()) for to in replicas]


def fits(purpose: Purpose, reply: BatchResponse | Page) -> bool:
    match purpose:
        case Batch():
            return (
                type(reply) is BatchResponse
                and tuple([a.name for a in reply.answers]) == purpose.names
            )
        case ReadingPage() | Waiter(_, ListPage()):
            return type(reply) is Page
        case _:
            return type(reply) is BatchResponse
