"""What a round can be for, and the request and the reply that go with each purpose."""

from typing import TypeAlias

from rla.core.cluster.calls import ListPage, Waiter
from rla.core.cluster.messages import Message, Page, Reply, Request, Scan
from rla.core.cluster.names import Batch, Names
from rla.core.cluster.roster import ClusterView
from rla.core.cluster.transfer import ReadingPage, WritingPage

Purpose: TypeAlias = Batch | ReadingPage | WritingPage | Waiter
"""A batch of names, a page of a transfer, or an errand: any other call that needs a round."""


def requests(
    purpose: Purpose, round: int, replicas: list[str], view: ClusterView, names: Names
) -> list[Message]:
    """One for each of `replicas`. Made when sent, and not kept: a repeat has the latest deltas."""
    match purpose:
        case Batch():
            asks = names.asks(purpose, replicas)
            return [Request(round, to, view, each) for to, each in zip(replicas, asks, strict=True)]
        case ReadingPage() | WritingPage():
            return [purpose.request(round, to, view) for to in replicas]
        case Waiter(_, ListPage(prefix, after, contents)):
            return [Scan(round, to, view, prefix, after, 0, contents) for to in replicas]
        case _:
            return [Request(round, to, view, ()) for to in replicas]


def fits(purpose: Purpose, reply: Reply | Page) -> bool:
    match purpose:
        case Batch():
            return type(reply) is Reply and tuple([a.name for a in reply.answers]) == purpose.names
        case ReadingPage() | Waiter(_, ListPage()):
            return type(reply) is Page
        case _:
            return type(reply) is Reply
