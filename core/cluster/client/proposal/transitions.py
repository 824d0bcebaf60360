"""Every transition of a proposal. The package's docstring has the diagram.

There are four ways in. `begin` gives the first phase, and `conclude` the one that follows a round.
`interrupted` and `reconfigured` are for a round that was dropped and never ended. Below those four
come the transitions that they choose among, grouped by the problem that they deal with.
"""

from collections.abc import Iterable
from functools import reduce
from operator import or_

from rla.core.agreement import Decided, Undecided
from rla.core.cluster.client.proposal import certainty, errors, fetching, learning
from rla.core.cluster.client.proposal.errors import failures
from rla.core.cluster.client.proposal.fetching import Comparing, Fetching
from rla.core.cluster.client.proposal.findings import Finding, Found, classify
from rla.core.cluster.client.proposal.phases import (
    Again,
    Answers,
    Context,
    Converging,
    Deleting,
    Done,
    Inquiring,
    Locating,
    Next,
    Phase,
    Preparing,
    Proposal,
    Querying,
    Refusing,
    Updating,
    Waiters,
    Withdrawing,
)
from rla.core.cluster.client.proposal.progress import Progress
from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.calls import (
    Basis,
    ChangingCall,
    Commits,
    ConditionalUpdate,
    ObjectCall,
    Query,
    Reading,
    SingleRoundCall,
    Superseded,
    Update,
    UpdateAndQuery,
    basis_of,
    is_limited,
    origin_of,
)
from rla.core.cluster.protocol.claims import CLAIMS, Claim
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.epochs import DELETED, Origin
from rla.core.cluster.protocol.messages import Outcome
from rla.core.errors import LimitExceeded, RlaError, UnknownLattice
from rla.core.frozen import evolve
from rla.core.lattices.encoded import EncodedCollection, EncodedState, size_in_bytes
from rla.core.machine.calls import Waiter
from rla.core.machine.effects import Return
from rla.core.machine.errors import also_unavailable

_NOTHING, _QUERYING = Progress(), Querying()


def begin(
    name: str, waiters: Waiters, cached: tuple[Progress, Origin] | None, context: Context
) -> Again:
    """`cached` is what the last proposal on this name left, if it was of the same type."""
    object_type, epoch = waiters[0].call.type, context.epoch
    progress, origin = cached or (_NOTHING, Origin(0, epoch))
    # Replicas would take a candidate from the epoch before. But another epoch could begin while an
    # update is on its way, and leave its outcome unknown.
    if cached and (origin.born < epoch or context.is_out_of_touch):
        origin, cached = Origin(origin.generation, epoch, outdated=True), None
    changes = [waiter.call for waiter in waiters if isinstance(waiter.call, ChangingCall)]
    if not changes:
        phase = Locating() if object_type is DELETED else _QUERYING
        return Again(Proposal(name, object_type, waiters, progress, origin, phase))
    for based_on in filter(None, map(origin_of, changes)):
        if epochs.current(based_on.generation, epoch) > epochs.current(origin.generation, epoch):
            progress, origin, cached = _NOTHING, Origin(based_on.generation, epoch), None
    claim = None if cached else Claim(object_type.text, f"{context.me}.{waiters[0].number}")
    proposal = Proposal(name, object_type, waiters, progress, origin, Preparing(claim))
    bases = [basis_of(call) for call in changes]
    if Basis.ALL_WRITES in bases or (Basis.OWN_WRITES in bases and not cached):
        return Again(proposal)
    return _apply_changes(proposal, progress, origin, claim, context)


def conclude(proposal: Proposal, answers: Answers, context: Context) -> Next:
    """What follows a round."""
    if fetch := proposal.fetch:
        if isinstance(fetch, Fetching):
            return Again(evolve(proposal, fetch=fetching.after_detour(fetch, answers[0][1])))
        lattice = proposal.type.lattice
        answers = tuple([(id, fetching.whole(fetch, lattice, it)) for id, it in answers])
    found = classify(proposal, answers, context)
    if found.finding is not Finding.MERGED or found.refusals:
        proposal = _noting_replicas(proposal, found, context)
    try:
        match proposal.phase, found.finding:
            case Querying() | Updating() | Converging(), Finding.MERGED:
                return _learn(proposal, found, context)
            case Preparing(), Finding.MERGED:
                progress, _ = learning.agreement(proposal, found, context)
                return _apply_changes(proposal, progress, _born(proposal, context), None, context)

            # These phases are not after quorums that merge, and go by rules of their own.
            case Inquiring(updating, earlier), _:
                return _inquire(proposal, updating, earlier, answers, context.view)
            case _, Finding.EPOCHS_APART:
                return Again(proposal)
            case Withdrawing(), _:
                return _withdrawn(proposal, found, context)

            # What was sent is of no use.
            case _, Finding.STALE:
                return _stale(proposal, context)
            case _, Finding.DELETED:
                return _deleted(proposal, answers, context)
            case (Refusing(), _) | (_, Finding.REFUSED):
                return _refused(proposal, answers, context.view)
            case _, Finding.OTHER_TYPE:
                return _mismatched(proposal, answers)

            case Locating(), Finding.MERGED if any(answer.size for _, answer in answers):
                return _write_next_generation(proposal, context.epoch)
            case Locating() | Deleting(), Finding.MERGED:  # nothing was there, or it is gone
                return Done([Return(waiter.number) for waiter in proposal.waiters])

            case Locating() | Deleting(), Finding.TOO_FEW:
                return Again(proposal)
            case _, Finding.TOO_FEW if proposal.origin.outdated and found.has(Outcome.DEFERRED):
                return Again(proposal)  # the answer that could validate the candidate is missing
            case Querying() | Converging(), Finding.TOO_FEW:
                return Again(_absorbing(proposal, found, context))
            case (Preparing() | Updating()) as phase, Finding.TOO_FEW:
                return _claim_name(_absorbing(proposal, found, context), phase, found, context)
    except RlaError as error:  # a custom join failed here, or a stored value is not valid
        return _give_up(proposal, error)
    raise AssertionError(f"no transition from {proposal.phase} on {found.finding}")


def interrupted(proposal: Proposal, view: ClusterView) -> Next:
    """A round that left some replicas out was dropped: the view is no longer `view`, or the others
    were silent for too long."""
    if isinstance(proposal.fetch, Fetching):  # another detour might fare no better
        proposal = evolve(proposal, fetch=Comparing(proposal.fetch.sketch, True))
    match proposal.phase:
        case Refusing():
            return _give_up(proposal, errors.refused(proposal.name, proposal.refusals, view))
        case Inquiring():
            return _end_inquiry(proposal, in_doubt=True)
        case _:  # ask them all again, since one that refused may now have what it lacked
            return Again(evolve(proposal, refusals=()))


def reconfigured(proposal: Proposal, context: Context) -> Next:
    """A change of members has become pending, or has been committed. The proposal's round was
    dropped, and its next one goes to the quorums of the new view. It keeps its own changes, but it
    forgets all that it has read. A caller notices only if its change had also met a deletion.

    What was read is dangerous in two ways. It may hold something that has been deleted since, and a
    joining replica has no tombstone yet to hide that. Or it may hold an old tombstone that only a
    removed replica had. Passed on now, that would be erased before it had reached every member.
    """
    match phase := proposal.phase:
        case Updating():
            origin = proposal.origin._replace(outdated=False)
            return Again(evolve(proposal, progress=Progress(phase.delta), origin=origin))
        case Withdrawing() | Deleting():  # these send nothing that was read
            return Again(proposal)
        case Preparing(overlapped=True):  # its changes were tied to the generation that it read
            return _stale(proposal, context)
        case Refusing() | Inquiring():
            return interrupted(proposal, context.view)
        case _:
            return Again(_start_over(proposal, 0, context))


def _noting_replicas(proposal: Proposal, found: Found, context: Context) -> Proposal:
    """Keep what `_refused` will need to know: who has refused, and who was never asked. And go for
    the object if a replica found it too large to send."""
    phase, spare = proposal.phase, frozenset(context.spare)
    if found.finding is Finding.EPOCHS_APART:
        spare = frozenset()  # the answers are ignored, and so can rule nothing out
    elif found.refusals and found.finding is not Finding.REFUSED:
        spare = frozenset()  # the next round asks all the others
    if isinstance(phase, Updating):
        phase = evolve(phase, unasked=spare if phase.unasked is None else phase.unasked & spare)
    fetch, replicas, bucket = proposal.fetch, context.view.replicas, context.sizes.bucket_bytes
    if isinstance(proposal.type.lattice, EncodedCollection):
        fetch = fetching.after_round(fetch, proposal.progress, found.answers, replicas, bucket)
    return evolve(proposal, phase=phase, refusals=proposal.refusals + found.refusals, fetch=fetch)


def _born(proposal: Proposal, context: Context) -> Origin:
    """Quorums accepted the request. The candidate now dates from this round's epoch, which replicas
    will compare with their floor."""
    generation, born, outdated = origin = proposal.origin
    return Origin(generation, context.born) if outdated or born != context.born else origin


# Writing and reading


def _apply_changes(
    proposal: Proposal, known: Progress, origin: Origin, claim: Claim | None, context: Context
) -> Again:
    """To Updating: join the calls' changes into the candidate. Calls that end here sent nothing."""
    lattice, candidate, progress = proposal.type.lattice, known.candidate, known
    kept: list[Waiter[ObjectCall]] = []
    ended: list[Return] = []
    delta: EncodedState = None
    changes = 0
    commits: Commits | None = ()
    for waiter in proposal.waiters:
        call, based_on = waiter.call, origin_of(waiter.call)
        if based_on and (result := _end_unsent(waiter, based_on, origin, context)):
            ended.append(result)
            continue
        try:
            if isinstance(call, ChangingCall):
                own, changes = call.change(candidate, context.me), changes + 1
                candidate, delta = lattice.join(candidate, own), lattice.join(delta, own)
                commits = call.commits if commits is not None and type(call) is Update else None
            kept.append(waiter)
        except RlaError as error:
            ended += failures(proposal, [waiter], error)
        if based_on and based_on.born < origin.born:  # a change is as old as what it is based on
            origin = origin._replace(born=based_on.born)
    try:
        may_grow = not lattice.totally_ordered and any(is_limited(each.call) for each in kept)
        if may_grow and size_in_bytes(lattice.dump(delta)) > context.sizes.object_bytes:
            raise errors.too_large(proposal.name)
        progress = known.add(lattice, delta)
    except RlaError as error:
        updates, queries = _updates_and_queries(kept)
        ended += failures(proposal, updates, error)
        kept, delta, changes = [*queries], None, 0
    phase = Updating(claim, context.view, progress.candidate, delta, changes, None, commits)
    proposal = evolve(proposal, waiters=(*kept,), progress=progress, origin=origin, phase=phase)
    if progress.candidate is None and claim and claim.won:  # there is nothing to create
        return _withdraw(proposal, claim, ended + _find_nothing(proposal, context))
    return Again(proposal, ended)


def _learn(proposal: Proposal, found: Found, context: Context) -> Next:
    """Quorums merged the candidate. That is enough for an update, whose result does not depend on
    the state. A query also needs a state that quorums agree on, or else goes to Converging."""
    answers, waiters, origin = found.answers, proposal.waiters, _born(proposal, context)
    progress, holders = learning.agreement(proposal, found, context)
    read_at = origin if context.born == context.epoch else origin._replace(born=context.epoch)
    if waiters and isinstance(waiters[0].call, SingleRoundCall):
        reading = _as_found(waiters[0], progress, read_at, found, agreed=bool(holders))
        return Done([Return(waiters[0].number, reading)], (progress, origin))
    returns, queries, helps = [], [], learning.helps_queries(proposal)
    for each in waiters:
        if isinstance(each.call, Update):
            returns.append(Return(each.number))
        else:
            queries.append(each)
    if not (queries or helps):
        return Done(returns, (progress, origin))
    verdict = learning.judge(proposal, progress, answers, agreed=bool(holders))
    if isinstance(verdict, Undecided):
        if verdict.lower_bound is not progress:  # the bound is as old as the round that set it
            origin = proposal.origin
        phase = Converging(verdict.lower_bound or progress, helps)
        rest = evolve(proposal, waiters=(*queries,), progress=progress, origin=origin, phase=phase)
        return Again(rest, returns)
    if isinstance(verdict, Decided):
        covers = tuple([(id, answer.version) for id, answer in answers if id in holders])
        commits = progress.versions_of(holders) if progress.replicas else ()
    else:
        covers, commits = tuple([(id, version) for id, version, _ in verdict.state.replicas]), ()
    state, room = verdict.state.candidate, context.sizes.object_bytes
    if not proposal.type.lattice.totally_ordered:  # else it has no size
        room -= max([answer.size for _, answer in answers])
    for number, _, began, _ in queries:
        reading = Reading(state, began, covers, read_at, number, room=room, commits=commits)
        returns.append(Return(number, reading))
    return Done(returns, (progress, origin), commits if helps else ())


def _as_found(
    waiter: Waiter[ObjectCall], progress: Progress, origin: Origin, found: Found, *, agreed: bool
) -> Reading:
    """The result of a single-round call."""
    merged = [(id, answer) for id, answer in found.answers if id in found.merged]
    covers = tuple([(id, answer.version) for id, answer in merged])
    # How long a replica has had its state counts only if that is the state that the round found.
    exact = [answer for id, answer in merged if progress.matches_at(id, answer.version)]
    return Reading(
        progress.candidate,
        waiter.began,
        covers,
        origin,
        waiter.number,
        is_learnt=agreed,
        age=max([answer.age for answer in exact], default=0.0),
        is_due=any(answer.is_due for answer in exact),
        retired=max([answer.retired for _, answer in merged]),
        queues=reduce(or_, [answer.queues for _, answer in merged]),
    )


def _absorbing(proposal: Proposal, found: Found, context: Context) -> Proposal:
    progress = learning.absorb(proposal, found, context)
    return evolve(proposal, progress=progress, origin=proposal.origin._replace(outdated=False))


def _updates_and_queries(waiters: Iterable[Waiter[ObjectCall]]) -> tuple[Waiters, Waiters]:
    updates = tuple([each for each in waiters if isinstance(each.call, ChangingCall)])
    return updates, tuple([each for each in waiters if not isinstance(each.call, ChangingCall)])


# Creating an object: see protocol/claims.py


def _claim_name(
    proposal: Proposal, phase: Preparing | Updating, found: Found, context: Context
) -> Next:
    """Too few replicas merged a change. Usually that is because the object is new, and they have
    stored the proposal's claim in place of the change."""
    claims = {id: it.pieces for id, it in found.answers if it.outcome is Outcome.NOT_FOUND}
    heard_quorums, claim = context.view.has_quorums(found.merged.union(claims)), phase.claim
    if claim and not claim.won:
        if found.merged:  # the object exists after all, and has our type
            claim = None
        elif not any(isinstance(waiter.call, ChangingCall) for waiter in proposal.waiters):
            if heard_quorums or not proposal.waiters:  # the updates were cancelled
                return _withdraw(proposal, claim, _find_nothing(proposal, context))
        elif heard_quorums:
            old, claim = claim, claim.contest(piece for some in claims.values() for piece in some)
            if not claim.won:
                # An empty candidate cannot bring back erased data, so it may take the newer epoch.
                is_empty = isinstance(phase, Preparing)
                origin = _born(proposal, context) if is_empty else proposal.origin
                contesting = evolve(proposal, origin=origin, phase=evolve(phase, claim=claim))
                return Again(contesting, pause=claim.revision == old.revision)
    if isinstance(phase, Preparing) and heard_quorums:
        return _apply_changes(proposal, proposal.progress, _born(proposal, context), claim, context)
    return Again(evolve(proposal, phase=evolve(phase, claim=claim)))


def _find_nothing(proposal: Proposal, context: Context) -> list[Return]:
    """Quorums have no such object, so they agree on bottom."""
    origin = Origin(proposal.origin.generation, context.epoch)
    return [
        Return(each.number, Reading(None, each.began, (), origin, each.number))
        for each in proposal.waiters
    ]


def _withdraw(
    proposal: Proposal, claim: Claim, returns: list[Return], queries: Waiters = ()
) -> Again:
    """To Withdrawing, for a proposal that has created no object and never will."""
    progress, origin = Progress(claim.withdrawn().state), proposal.origin._replace(outdated=False)
    rest = Proposal(proposal.name, CLAIMS, queries, progress, origin, Withdrawing())
    return Again(evolve(rest, in_doubt=proposal.in_doubt), returns)


def _withdrawn(proposal: Proposal, found: Found, context: Context) -> Next:
    proposal = evolve(proposal, origin=Origin(proposal.origin.generation, context.epoch))
    if found.has(Outcome.DEFERRED) or found.has(Outcome.STALE):
        return Again(proposal)
    return _query_alone(proposal, proposal.waiters, [])


# Deletion: see protocol/epochs.py
#
# A replica answers only for the generation that was asked for, and takes on a later one when it is
# asked for that. So a round that quorums merge also confirms its generation. A change is sent only
# in a generation that is confirmed, or in generation 0.


def _write_next_generation(proposal: Proposal, epoch: int) -> Again:
    generation = epochs.next_generation(epochs.current(proposal.origin.generation, epoch), epoch)
    return Again(evolve(proposal, origin=Origin(generation, epoch), phase=Deleting()))


def _deleted(proposal: Proposal, answers: Answers, context: Context) -> Next:
    """The name has been deleted, so the proposal starts over in the new generation.

    Queries just read again. What becomes of a change that was already sent depends on its kind:

    - One that depends on no state (`GrowSet.add`) is sent again, since nobody can tell whether it
      landed before the deletion. It may take effect both before and after.
    - One that is computed from this client's own writes (`Counter.add`) is computed and sent again.
    - One that is based on a reading (`Register.write`, `Map.set`) is not sent again. Once quorums
      confirm the new generation, `_end_unsent` returns it as made just before the deletion.
    - A compare-and-set goes to `_inquire`.
    """
    generation = max(it.generation for _, it in answers if it.outcome is Outcome.SUPERSEDED)
    epochs.check_generation(generation, context.epoch)
    phase, waiters = proposal.phase, proposal.waiters
    overlapped = isinstance(phase, Preparing) and phase.overlapped
    if updating := proposal.in_flight:
        if waiters and isinstance(waiters[0].call, ConditionalUpdate):
            return _inquire(evolve(proposal, refusals=()), updating, (), answers, context.view)
        if not certainty.had_no_effect(proposal, updating, answers, context.view):
            proposal = _doubting(proposal)
        overlapped = not all(certainty.is_blind(each.call) for each in waiters)
        proposal = evolve(proposal, waiters=tuple([_tied(w, proposal.origin) for w in waiters]))
    again = _start_over(proposal, generation, context, overlapped=overlapped)
    return Again(again, lapsed=certainty.has_orphans(proposal))


def _tied(waiter: Waiter[ObjectCall], origin: Origin) -> Waiter[ObjectCall]:
    """An update for which the proposal itself read the state is from now on based on that read."""
    call = waiter.call
    if isinstance(call, Update) and call.basis is Basis.ALL_WRITES:
        return waiter._replace(call=evolve(call, origin=origin))
    return waiter


def _end_unsent(
    waiter: Waiter[ObjectCall], based_on: Origin, known: Origin, context: Context
) -> Return | None:
    """The end of a call whose change is based on a reading, if that change must not be sent.

    If the name was deleted after the reading, an `Update` *succeeds*. It overlapped the deletion,
    so it counts as made just before, and as deleted with the rest.
    """
    epoch = context.epoch
    old, new = (epochs.current(each.generation, epoch) for each in (based_on, known))
    is_deleted = old < new
    if isinstance(waiter.call, ConditionalUpdate):
        is_late = is_deleted or based_on.born < epoch or context.is_out_of_touch
        return Return(waiter.number, Superseded(in_doubt=False)) if is_late else None
    if based_on.born < epochs.floor(epoch):  # a deletion may have come and left no trace
        return Return(waiter.number, error=errors.outlived(waiter.call.name))
    return Return(waiter.number) if is_deleted else None


def _inquire(
    proposal: Proposal, updating: Updating, earlier: Answers, new: Answers, view: ClusterView
) -> Next:
    """A `ConditionalUpdate` has met a deletion. It returns when the answers rule its change out, or
    when more answers could not. Until then it is Inquiring."""
    call = proposal.waiters[0].call if proposal.waiters else None
    if not (isinstance(call, ConditionalUpdate) and call.shows_in):
        return _end_inquiry(proposal, in_doubt=False)
    answers = (*earlier, *[pair for pair in new if pair[1].outcome is not Outcome.DEFERRED])
    unheard = set(view.replicas).difference(id for id, _ in answers)
    if certainty.had_no_effect(proposal, updating, answers, view):
        return _end_inquiry(proposal, in_doubt=False)
    if not certainty.had_no_effect(proposal, updating, answers, view, trusted=unheard):
        return _end_inquiry(proposal, in_doubt=True)
    return Again(evolve(proposal, phase=Inquiring(updating, answers)))


def _end_inquiry(proposal: Proposal, *, in_doubt: bool) -> Done:
    return Done([Return(waiter.number, Superseded(in_doubt)) for waiter in proposal.waiters])


def _stale(proposal: Proposal, context: Context) -> Next:
    """The candidate is so old that a deletion may have come and been erased meanwhile. The proposal
    starts over, but a change that was sent and is not blind ends with an unknown outcome."""
    phase, outlived = proposal.phase, errors.outlived(proposal.name)
    if isinstance(phase, Deleting):
        return Done(failures(proposal, proposal.waiters, outlived))
    was_sent = proposal.in_flight is not None
    is_unsure = was_sent or (isinstance(phase, Preparing) and phase.overlapped)
    lost = [w for w in proposal.waiters if is_unsure and not certainty.is_blind(w.call)]
    rest = evolve(proposal, waiters=tuple([w for w in proposal.waiters if w not in lost]))
    again = _start_over(_doubting(rest) if was_sent else rest, 0, context)
    if proposal.progress.replicas and not is_unsure:
        # What it knows may be large, and one round can show that it is still good.
        origin = Origin(proposal.origin.generation, context.epoch, outdated=True)
        again = evolve(again, progress=proposal.progress, origin=origin)
    lapsed = bool(lost) or certainty.has_orphans(proposal)
    return Again(again, failures(proposal, lost, outlived), lapsed=lapsed)


def _start_over(
    proposal: Proposal, generation: int, context: Context, *, overlapped: bool = False
) -> Proposal:
    """The proposal's calls, with nothing known but a generation that is yet to be confirmed."""
    name, object_type, waiters, claim = (
        proposal.name,
        proposal.type,
        proposal.waiters,
        proposal.claim,
    )
    if isinstance(proposal.phase, Converging):  # the changes are made, and only queries are left
        proposal = _doubting(proposal)
        waiters = tuple([_as_query(waiter) for waiter in waiters])
    if claim and claim.won:
        claim = None  # it stays standing, as the object may exist; a new one is made below
    phase: Phase = Locating() if object_type == DELETED else _QUERYING
    if claim or any(isinstance(waiter.call, ChangingCall) for waiter in waiters):
        fresh = f"{context.me}.{waiters[0].number}{context.epoch:010}" if waiters else ""
        phase = Preparing(claim or Claim(object_type.text, fresh), overlapped)
    again = Proposal(name, object_type, waiters, _NOTHING, Origin(generation, context.epoch), phase)
    # Over a slow link, every fetch could outlast an epoch. So the guess must not be lost.
    return evolve(again, in_doubt=proposal.in_doubt, fetch=proposal.fetch)


def _as_query(waiter: Waiter[ObjectCall]) -> Waiter[ObjectCall]:
    call = waiter.call
    is_update = isinstance(call, UpdateAndQuery)
    return waiter._replace(call=Query(call.name, call.type)) if is_update else waiter


def _doubting(proposal: Proposal) -> Proposal:
    """The proposal's changes may have taken effect. An `UpdateOnce` has none that a user sees."""
    sent = [w.number for w in proposal.waiters if isinstance(w.call, (Update, UpdateAndQuery))]
    return evolve(proposal, in_doubt=proposal.in_doubt.union(sent))


# Failing


def _mismatched(proposal: Proposal, answers: Answers) -> Done:
    actual = next(it.detail for _, it in answers if it.outcome is Outcome.OTHER_TYPE)
    error = errors.mismatch(proposal.name, actual, proposal.type.text)
    return Done(failures(proposal, proposal.waiters, error))


def _refused(proposal: Proposal, answers: Answers, view: ClusterView) -> Next:
    """The replicas that have not refused are no quorums, so the proposal cannot succeed. A change
    is reported as refused only once every replica that was asked has declined it."""
    updating, error = (
        proposal.in_flight,
        errors.refused(proposal.name, proposal.refusals, view),
    )
    if updating and certainty.only_bids(proposal):
        claim = proposal.claim
        return _fail_updates(proposal, error, error, None if claim and claim.won else claim)
    if updating is None or certainty.may_have_been_taken(proposal, updating, answers, view):
        return _give_up(proposal, error)
    declined = [pair for pair in answers if pair[1].outcome is not Outcome.DEFERRED]
    proposal = evolve(proposal, refusals=tuple(dict([*proposal.refusals, *declined]).items()))
    if not proposal.excluded.union(updating.unasked or ()).issuperset(view.replicas):
        return Again(evolve(proposal, phase=Refusing(evolve(updating, unasked=frozenset()))))
    # A late copy of the request would be taken, once the object has shrunk.
    may_fit_later = isinstance(error, LimitExceeded) and proposal.type.lattice.overwrites
    told = also_unavailable(error) if may_fit_later else error
    return _fail_updates(proposal, told, error, proposal.claim)


def _give_up(proposal: Proposal, error: RlaError) -> Next:
    """End a proposal whose changes, if it has sent them, some replica may have taken."""
    claim, unknown = proposal.claim, errors.unknown_outcome(error)
    match proposal.phase:
        case Querying() | Locating() | Preparing(overlapped=False):  # no change has been sent
            returns = failures(proposal, proposal.waiters, error)
            return _withdraw(proposal, claim, returns) if claim else Done(returns)
        case Deleting():
            return Done(failures(proposal, proposal.waiters, unknown))
        case _:  # a won claim has to stand, since the object may exist somewhere
            return _fail_updates(proposal, unknown, error, None if claim and claim.won else claim)


def _fail_updates(
    proposal: Proposal, error: RlaError, cause: RlaError, unused: Claim | None
) -> Next:
    """Queries that merely shared the proposal get one of their own, unless they would fail too."""
    updates, queries = _updates_and_queries(proposal.waiters)
    returns = failures(proposal, updates, error)
    if isinstance(cause, UnknownLattice) or isinstance(proposal.phase, Converging):
        returns, queries = returns + failures(proposal, queries, cause), ()
    if unused:
        return _withdraw(proposal, unused, returns, queries)
    return _query_alone(proposal, queries, returns)


def _query_alone(proposal: Proposal, queries: Waiters, returns: list[Return]) -> Next:
    if not queries:
        return Done(returns)
    origin = proposal.origin._replace(outdated=False)
    alone = Proposal(proposal.name, queries[0].call.type, queries, _NOTHING, origin, _QUERYING)
    return Again(evolve(alone, in_doubt=proposal.in_doubt), returns)
