"""What deletion means for a proposal: deleting a name, and starting over when knowledge is void.

See protocol/epochs.py for generations and epochs. A replica answers only for the generation that
was asked, and takes on a later one when asked for it. So a round that quorums merge also confirms
its generation, and a change is sent only in a generation that is confirmed, or in generation 0.
"""

from collections.abc import Iterable

from rla.core.cluster.client import refusals
from rla.core.cluster.client.phases import (
    Again,
    Context,
    Converging,
    Deleting,
    Done,
    Inquiring,
    Locating,
    Phase,
    Preparing,
    Proposal,
    Querying,
    Refusing,
    Updating,
    Withdrawing,
    failures,
)
from rla.core.cluster.client.progress import Progress
from rla.core.cluster.client.refusals import Answers
from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.calls import Basis, ObjectCall, Superseded
from rla.core.cluster.protocol.claims import Claim
from rla.core.cluster.protocol.epochs import DELETED, Origin
from rla.core.cluster.protocol.messages import NEVER_HAD, Answer, Outcome
from rla.core.collections.copying import evolve
from rla.core.machine.calls import Waiter
from rla.core.machine.effects import Return


def delete(proposal: Proposal, answers: Answers, context: Context) -> Again | Done:
    """Follow a round of `Locating` or `Deleting` that no replica has refused."""
    if type(proposal.phase) is Locating and any(answer.size for _, answer in answers):
        generation = epochs.current(proposal.origin.generation, context.epoch)
        origin = Origin(epochs.next_generation(generation, context.epoch), context.epoch)
        return Again(evolve(proposal, origin=origin, phase=Deleting()))
    return Done([Return(waiter.number) for waiter in proposal.waiters])


def validated(proposal: Proposal, answers: Answers, context: Context) -> Proposal:
    """An outdated state is kept if some replica has erased nothing since the version that we have
    from it. That replica had every tombstone that is now void, so we have them too."""
    progress, lattice, phase = proposal.progress, proposal.type.lattice, proposal.phase
    if not any(answer.outcome is Outcome.MERGED and answer.since for _, answer in answers):
        progress = Progress(phase.delta if type(phase) is Updating else None)
    elif lattice.deletes_keys:
        progress = progress.without_tombstones(lattice, epochs.horizon(context.epoch))
    return evolve(proposal, progress=progress, origin=proposal.origin._replace(outdated=False))


def overtaken(
    waiter: Waiter[ObjectCall], based_on: Origin, known: Origin, context: Context
) -> list[Return]:
    """The end of a call whose change is based on a reading, if it is too late to send that."""
    epoch = context.epoch
    old, new = (epochs.current(each.generation, epoch) for each in (based_on, known))
    is_deleted = old < new
    if waiter.call.once:
        is_late = is_deleted or based_on.born < epoch or context.is_out_of_touch
        return [Return(waiter.number, Superseded(in_doubt=False))] if is_late else []
    if based_on.born < epochs.floor(epoch):
        return [Return(waiter.number, error=refusals.outlived(waiter.call.name))]
    return [Return(waiter.number)] if is_deleted else []


def superseded(proposal: Proposal, answers: Answers, context: Context) -> Again | Done:
    """The name has been deleted. A change that was based on a reading of the old generation counts
    as made just before the deletion. Any other cannot tell when that was, and is made again."""
    generation = max(a.generation for _, a in answers if a.outcome is Outcome.SUPERSEDED)
    epochs.check_generation(generation, context.epoch)
    phase, waiters = proposal.phase, list(proposal.waiters)
    overlapped = type(phase) is Preparing and phase.overlapped
    if updating := _sent(proposal):
        if waiters and waiters[0].call.once and waiters[0].call.origin:
            return inquired(evolve(proposal, refusals=()), updating, answers, context)
        if not _had_no_effect(proposal, updating, answers, context):
            waiters = _in_doubt(waiters)
        for at, waiter in enumerate(waiters):
            if not _is_repeatable(waiter.call):
                overlapped = True
                if waiter.call.basis is Basis.ALL_WRITES:
                    waiters[at] = waiter._replace(call=evolve(waiter.call, origin=proposal.origin))
    again = _start_over(evolve(proposal, waiters=tuple(waiters)), generation, context, overlapped)
    return Again(again, lapsed=_has_orphans(proposal))


def inquired(
    proposal: Proposal, updating: Updating, answers: Answers, context: Context
) -> Again | Done:
    """A change with `once` has met a deletion. Its call returns when the answers rule the change
    out, or when more answers could not."""
    if not (proposal.waiters and proposal.waiters[0].call.shows_in):
        return end_inquiry(proposal, in_doubt=False)
    new = [(id, answer) for id, answer in answers if answer.outcome is not Outcome.DEFERRED]
    answers = (*proposal.refusals, *new)
    unheard = set(context.view.replicas).difference(id for id, _ in answers)
    if _had_no_effect(proposal, updating, answers, context):
        return end_inquiry(proposal, in_doubt=False)
    if not _had_no_effect(proposal, updating, answers, context, trusted=unheard):
        return end_inquiry(proposal, in_doubt=True)
    return Again(evolve(proposal, phase=Inquiring(updating), refusals=answers))


def end_inquiry(proposal: Proposal, *, in_doubt: bool) -> Done:
    return Done([Return(waiter.number, Superseded(in_doubt)) for waiter in proposal.waiters])


def _had_no_effect(
    proposal: Proposal,
    updating: Updating,
    answers: Answers,
    context: Context,
    trusted: Iterable[str] = (),
) -> bool:
    """Whether quorums left the generation without ever holding the change. Then no query saw it,
    and none will. That holds only under the view in which it was first sent: the quorums of a later
    one need not meet those that took it, since a transfer moves the tombstone and not the change.
    """
    lacking = {id for id, answer in answers if _never_held(proposal, updating, id, answer)}
    return updating.view == context.view and context.view.has_quorums(lacking.union(trusted))


def _never_held(proposal: Proposal, updating: Updating, replica: str, answer: Answer) -> bool:
    if answer.outcome is not Outcome.SUPERSEDED:
        return False
    lattice = proposal.type.lattice
    if proposal.waiters and (shows_in := proposal.waiters[0].call.shows_in):
        last = lattice.load_all(answer.pieces)
        return not shows_in(last) if answer.pieces else answer.detail == NEVER_HAD
    # If the ask had more than the changes, the replica may have lacked only the rest.
    rest = lattice.difference(proposal.progress.of(replica).unacknowledged, updating.delta)
    return answer.detail == NEVER_HAD and rest is None


def _in_doubt(waiters: Iterable[Waiter[ObjectCall]]) -> list[Waiter[ObjectCall]]:
    """From now on, no error may say that their changes had no effect. A ballot alone has none."""
    return [
        w._replace(call=evolve(w.call, in_doubt=True)) if w.call.change and not w.call.once else w
        for w in waiters
    ]


def outlived(proposal: Proposal, context: Context) -> Again | Done:
    """What was sent was born below the floor. Changes that cannot be repeated end as unknown."""
    if type(proposal.phase) is Deleting:
        return Done(failures(proposal.waiters, refusals.outlived(proposal.name)))
    phase = proposal.phase
    is_unsure = bool(_sent(proposal)) or (type(phase) is Preparing and phase.overlapped)
    lost = [w for w in proposal.waiters if is_unsure and not _is_repeatable(w.call)]
    kept = [w for w in proposal.waiters if w not in lost]
    rest = evolve(proposal, waiters=tuple(_in_doubt(kept) if _sent(proposal) else kept))
    returns = failures(lost, refusals.outlived(proposal.name))
    again = _start_over(rest, 0, context, overlapped=False)
    if proposal.progress.replicas and not is_unsure:
        # What it knows may be large, and one round can show that it is still good.
        origin = Origin(proposal.origin.generation, context.epoch, outdated=True)
        again = evolve(again, progress=proposal.progress, origin=origin)
    return Again(again, returns, lapsed=bool(lost) or _has_orphans(proposal))


def reconfigured(proposal: Proposal, context: Context) -> Again | Done:
    """A configuration is pending or committed, so the proposal keeps nothing but its own changes.

    What it has read may lack a tombstone, and a joining replica would have none to hide it. And
    what came from a removed replica may be a tombstone that no member has, and that would reach
    only some of them before it is void.
    """
    match phase := proposal.phase:
        case Updating():
            origin = proposal.origin._replace(outdated=False)
            return Again(evolve(proposal, progress=Progress(phase.delta), origin=origin))
        case Withdrawing() | Deleting() | Refusing():
            return Again(proposal)
        case Preparing(overlapped=True):
            return outlived(proposal, context)
        case _:
            return Again(_start_over(proposal, 0, context, overlapped=False))


def _start_over(
    proposal: Proposal, generation: int, context: Context, overlapped: bool
) -> Proposal:
    """The proposal's calls, with nothing known but a generation that is yet to be confirmed."""
    name, waiters, claim = proposal.name, proposal.waiters, proposal.claim
    phase: Phase = Locating() if proposal.type == DELETED else Querying()
    if claim and claim.won:
        claim = None  # it stays standing, as the object may exist; a new one is made below
    if type(proposal.phase) is Converging:  # its changes are acknowledged
        waiters = tuple([w._replace(call=evolve(w.call, change=None)) for w in _in_doubt(waiters)])
    if claim or any(waiter.call.change for waiter in waiters):
        fresh = f"{context.me}.{waiters[0].number}{context.epoch:010}" if waiters else ""
        phase = Preparing(claim or Claim(proposal.type.text, fresh), overlapped)
    origin = Origin(generation, context.epoch)
    return Proposal(name, proposal.type, waiters, Progress(), origin, phase)


def _sent(proposal: Proposal) -> Updating | None:
    """The changes that are on their way, if any."""
    phase = proposal.phase.updating if type(proposal.phase) is Refusing else proposal.phase
    return phase if type(phase) is Updating else None


def _is_repeatable(call: ObjectCall) -> bool:
    return call.change is None or (call.basis is Basis.NOTHING and call.origin is None)


def _has_orphans(proposal: Proposal) -> bool:
    """Whether it has sent changes of calls that have since been cancelled."""
    remaining = sum(waiter.call.change is not None for waiter in proposal.waiters)
    return type(proposal.phase) is Updating and proposal.phase.changes > remaining
