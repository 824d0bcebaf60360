"""What a round can be for, and the request and the response that go with each purpose."""

from operator import attrgetter
from typing import Final, TypeAlias, assert_never

from rla.core.cluster.client.batcher import Batch, Batcher
from rla.core.cluster.client.rounds.peers import Addressee
from rla.core.cluster.client.transfer import ReadingPage, WritingPage
from rla.core.cluster.protocol.calls import ListPage
from rla.core.cluster.protocol.keys import map_of
from rla.core.cluster.protocol.messages import BatchRequest, BatchResponse, Merge, Page, Scan
from rla.core.frozen import frozen
from rla.core.machine.effects import Send

_NAME_OF: Final = attrgetter("name")


@frozen
class Confirming:
    """An empty round, which shows that quorums have the view: see `Peers.is_confirmed`."""

    number: int | None = None  # of the `GetView` that it answers, if any


@frozen
class ListingPage:
    number: int
    call: ListPage


Purpose: TypeAlias = Batch | Confirming | ListingPage | ReadingPage | WritingPage


def may_be_narrow(purpose: Purpose) -> bool:
    """Whether one quorum is asked first. Keys are listed at the quorum that they were written to,
    whose replicas then agree on nearly all of them."""
    if isinstance(purpose, Batch):
        return not purpose.excluded
    return isinstance(purpose, ListingPage) and map_of(purpose.call.prefix) is not None


def requests(
    purpose: Purpose, round: int, to: list[Addressee], epoch: int, batcher: Batcher
) -> list[Send]:
    """A request for each replica. They are not kept, so a repeat has the latest deltas."""
    match purpose:
        case Batch():
            sends, common = [], batcher.common_asks(purpose)
            for address, id, view, marks in to:
                asks = common or batcher.asks(purpose, id)
                commits = purpose.commits_for(id) if purpose.commits else ()
                request = BatchRequest(round, id, view, asks, marks, epoch, commits)
                sends.append(Send(address, request))
            return sends
        case Confirming():
            return [
                Send(address, BatchRequest(round, id, view, (), marks, epoch))
                for address, id, view, marks in to
            ]
        case ListingPage(_, call):
            return [_scan(call, round, each, epoch) for each in to]
        case ReadingPage(after, _, cutoffs):
            return [_scan(ListPage("", after, True, cutoffs), round, each, epoch) for each in to]
        case WritingPage():
            return [_merge(purpose, round, each, epoch) for each in to]
        case _:
            assert_never(purpose)


def _scan(call: ListPage, round: int, to: Addressee, epoch: int) -> Send:
    scan = Scan(
        round,
        to.id,
        to.view,
        prefix=call.prefix,
        after=call.after,
        since=dict(call.since).get(to.id, 0),
        contents=call.contents,
        cutoff=dict(call.cutoffs.versions).get(to.id),
        marks=to.marks,
        epoch=epoch,
    )
    return Send(to.address, scan)


def _merge(page: WritingPage, round: int, to: Addressee, epoch: int) -> Send:
    merge = Merge(
        round,
        to.id,
        to.view,
        page.lacked_by(to.id),
        marks=to.marks,
        epoch=epoch,
        born=page.born,
        retired=page.retired,
    )
    return Send(to.address, merge)


def fits(purpose: Purpose, response: BatchResponse | Page) -> bool:
    if isinstance(response, Page):
        return isinstance(purpose, ListingPage | ReadingPage)
    if isinstance(purpose, Batch):
        return tuple(map(_NAME_OF, response.answers)) == purpose.names
    return isinstance(purpose, Confirming | WritingPage)
