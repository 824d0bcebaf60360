"""Every transition of a proposal, with no client around it. The tables mirror transitions.py."""

from itertools import product
from typing import get_args

import pytest
from attrs import evolve

from rla.core import SetOf, Unavailable
from rla.core.cluster.client.proposal import transitions
from rla.core.cluster.client.proposal.findings import Finding, classify
from rla.core.cluster.client.proposal.phases import (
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
)
from rla.core.cluster.client.proposal.progress import Progress
from rla.core.cluster.protocol.calls import (
    Basis,
    ConditionalUpdate,
    Constant,
    Delete,
    Query,
    QueryOnce,
    Reading,
    Superseded,
    Update,
    UpdateAndQuery,
)
from rla.core.cluster.protocol.claims import CLAIMS, Claim
from rla.core.cluster.protocol.configuration import ClusterConfiguration
from rla.core.cluster.protocol.epochs import DELETED, Origin, next_generation
from rla.core.cluster.protocol.messages import NEVER_HAD, Answer, Outcome
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.lattices.storable import decode_state, encode_state
from rla.core.machine.calls import Waiter
from rla.core.view import View

SETS = SetOf(int)
TYPE = ObjectType.of("set", SETS)
VIEW = View(ClusterConfiguration.founding({id: f"{id}:1" for id in "abc"}))
LATER_VIEW = VIEW.proposing(VIEW.committed.changed({"d": "d:1"}, [], {}))
EPOCH = 7
CONTEXT = Context("me", VIEW, Sizes(), EPOCH, EPOCH)
ORIGIN, NEXT = Origin(0, EPOCH), next_generation(0, EPOCH)
ONE = encode_state(SETS, {1})
ADD = Constant(ONE)
CLAIM = Claim(TYPE.text, "me.1")
SENT = Updating(None, VIEW, ONE, ONE, 1)

QUERY, UPDATE = Query("x", TYPE), Update("x", TYPE, ADD)
DEPENDENT = Update("x", TYPE, ADD, Basis.ALL_WRITES)
CONDITIONAL = ConditionalUpdate("x", TYPE, ADD, ORIGIN, bool)


def answer(outcome, **fields):
    return Answer("x", outcome, **fields)


def holding(*elements):
    return answer(Outcome.MERGED, version=1, size=1, pieces=(wire(*elements),))


def wire(*elements):
    return TYPE.lattice.dump(encode_state(SETS, set(elements)))


def waiters(*calls):
    return tuple(Waiter(number, call, 0.0) for number, call in enumerate(calls, 1))


def proposal(phase, *calls, candidate=None, type=TYPE, refusals=()):
    return Proposal("x", type, waiters(*calls), Progress(candidate), ORIGIN, phase, refusals)


DELETED_SINCE = answer(Outcome.SUPERSEDED, generation=NEXT)
NEVER_HAD_IT = DELETED_SINCE._replace(detail=NEVER_HAD)
TOO_LARGE, NOT_FOUND = answer(Outcome.TOO_LARGE), answer(Outcome.NOT_FOUND)

PROPOSALS = {
    Querying: proposal(Querying(), QUERY),
    Preparing: proposal(Preparing(None), DEPENDENT),
    Updating: proposal(SENT, UPDATE, candidate=ONE),
    Converging: proposal(Converging(Progress(ONE), False), QUERY, candidate=ONE),
    Refusing: proposal(
        Refusing(evolve(SENT, unasked=frozenset())),
        UPDATE,
        candidate=ONE,
        refusals=(("b", TOO_LARGE), ("c", TOO_LARGE)),
    ),
    Inquiring: proposal(Inquiring(SENT, (("c", NEVER_HAD_IT),)), CONDITIONAL, candidate=ONE),
    Withdrawing: proposal(Withdrawing(), candidate=CLAIM.withdrawn().state, type=CLAIMS),
    Locating: proposal(Locating(), Delete("x"), type=DELETED),
    Deleting: proposal(Deleting(), Delete("x"), type=DELETED),
}

ANSWERS = {  # what each of the replicas a and b says
    Finding.MERGED: holding(1),
    Finding.TOO_FEW: answer(Outcome.DEFERRED),
    Finding.EPOCHS_APART: holding(1),
    Finding.STALE: answer(Outcome.STALE),
    Finding.DELETED: DELETED_SINCE,
    Finding.OTHER_TYPE: answer(Outcome.OTHER_TYPE, detail="Flag as flag"),
    Finding.REFUSED: TOO_LARGE,
}

# The next phase, or how the calls end: "returns", an error, "unknown" for Unavailable, "in doubt"
# for a Superseded, and "ends" if there are no calls.
TABLE = """
            MERGED   TOO_FEW     EPOCHS_APART STALE       DELETED   OTHER_TYPE   REFUSED
Querying    returns  Querying    Querying     Querying    Querying  TypeMismatch LimitExceeded
Preparing   Updating Preparing   Preparing    Preparing   Preparing TypeMismatch LimitExceeded
Updating    returns  Updating    Updating     Preparing   Preparing TypeMismatch Refusing
Converging  returns  Converging  Converging   Querying    Querying  TypeMismatch LimitExceeded
Refusing    unknown  Refusing    Refusing     Preparing   Preparing LimitExceeded LimitExceeded
Inquiring   in_doubt Inquiring   in_doubt     in_doubt    in_doubt  in_doubt     in_doubt
Withdrawing ends     Withdrawing Withdrawing  Withdrawing ends      ends         ends
Locating    Deleting Locating    Locating     Locating    Locating  TypeMismatch LimitExceeded
Deleting    returns  Deleting    Deleting     unknown     returns   TypeMismatch unknown
"""
HEADER, *ROWS = (line.split() for line in TABLE.strip().splitlines())
EXPECTED = {(row[0], at): it for row in ROWS for at, it in zip(HEADER, row[1:], strict=True)}


def conclude(running, *answers, context=CONTEXT):
    return transitions.conclude(running, tuple(zip("abc", answers, strict=False)), context)


def outcome(step):
    if not isinstance(step, Done):
        return type(step.proposal.phase).__name__
    if not step.returns:
        return "ends"
    [result] = step.returns
    if result.error:
        return "unknown" if isinstance(result.error, Unavailable) else type(result.error).__name__
    if isinstance(result.value, Superseded):
        return "in_doubt" if result.value.in_doubt else "ruled out"
    return "returns"


@pytest.mark.parametrize(("phase", "finding"), list(product(get_args(Phase), Finding)))
def test_each_phase_on_each_finding(phase, finding):
    context = CONTEXT._replace(born=EPOCH - 2) if finding is Finding.EPOCHS_APART else CONTEXT
    step = conclude(PROPOSALS[phase], ANSWERS[finding], ANSWERS[finding], context=context)
    assert outcome(step) == EXPECTED[phase.__name__, finding.name]


@pytest.mark.parametrize(
    ("answers", "finding"),
    [
        ([ANSWERS[Finding.STALE], DELETED_SINCE], Finding.STALE),
        ([holding(1), DELETED_SINCE], Finding.DELETED),
        ([ANSWERS[Finding.OTHER_TYPE], DELETED_SINCE], Finding.DELETED),
        ([TOO_LARGE, ANSWERS[Finding.OTHER_TYPE]], Finding.OTHER_TYPE),
        ([TOO_LARGE, TOO_LARGE], Finding.REFUSED),
        ([holding(1), holding(2), TOO_LARGE], Finding.MERGED),
        ([holding(1), TOO_LARGE], Finding.TOO_FEW),
        ([holding(1), NOT_FOUND], Finding.TOO_FEW),
    ],
)
def test_the_first_finding_that_applies_is_taken(answers, finding):
    pairs = tuple(zip("abc", answers, strict=False))
    assert classify(PROPOSALS[Updating], pairs, CONTEXT).finding is finding


CACHED = Progress(ONE), ORIGIN


@pytest.mark.parametrize(
    ("call", "cached", "phase"),
    [
        (QUERY, None, Querying),
        (QueryOnce("x", TYPE), None, Querying),
        (Delete("x"), None, Locating),
        (UPDATE, None, Updating),
        (CONDITIONAL, None, Updating),
        (DEPENDENT, CACHED, Preparing),
        (Update("x", TYPE, ADD, Basis.OWN_WRITES), CACHED, Updating),
        (Update("x", TYPE, ADD, Basis.OWN_WRITES), None, Preparing),
        (Update("x", TYPE, ADD, Basis.OWN_WRITES), (CACHED[0], Origin(0, EPOCH - 1)), Preparing),
    ],
)
def test_the_first_phase(call, cached, phase):
    assert type(transitions.begin("x", waiters(call), cached, CONTEXT).proposal.phase) is phase


@pytest.mark.parametrize(
    ("phase", "after_interruption", "after_reconfiguration"),
    [
        (Querying, "Querying", "Querying"),
        (Preparing, "Preparing", "Preparing"),
        (Updating, "Updating", "Updating"),
        (Converging, "Converging", "Querying"),
        (Refusing, "unknown", "unknown"),
        (Inquiring, "in_doubt", "in_doubt"),
        (Withdrawing, "Withdrawing", "Withdrawing"),
        (Locating, "Locating", "Locating"),
        (Deleting, "Deleting", "Deleting"),
    ],
)
def test_a_round_that_was_dropped(phase, after_interruption, after_reconfiguration):
    assert outcome(transitions.interrupted(PROPOSALS[phase], VIEW)) == after_interruption
    assert outcome(transitions.reconfigured(PROPOSALS[phase], CONTEXT)) == after_reconfiguration


def test_a_change_of_members_leaves_an_update_only_its_own_change():
    knowing = evolve(PROPOSALS[Updating], progress=Progress(encode_state(SETS, {1, 2})))
    assert transitions.reconfigured(knowing, CONTEXT).proposal.progress == Progress(ONE)


def test_an_update_returns_while_the_query_beside_it_converges():
    step = conclude(proposal(SENT, UPDATE, QUERY, candidate=ONE), holding(1), holding(1, 2))
    assert (outcome(step), [each.number for each in step.returns]) == ("Converging", [1])
    caught_up = holding(2)._replace(since=1, version=2)
    done = conclude(step.proposal, caught_up, answer(Outcome.MERGED, since=1, version=1))
    assert decode_state(SETS, done.returns[0].value.state) == {1, 2}
    assert done.commits == (("a", 2), ("b", 1))


def test_a_single_round_returns_although_replicas_differ():
    step = conclude(proposal(Querying(), QueryOnce("x", TYPE)), holding(1), holding(2))
    reading = step.returns[0].value
    assert (decode_state(SETS, reading.state), reading.is_learnt) == ({1, 2}, False)


def test_a_name_with_nothing_in_it_is_deleted_in_one_round():
    empty = answer(Outcome.MERGED)
    assert outcome(conclude(PROPOSALS[Locating], empty, empty)) == "returns"


def test_a_claim_is_won_contested_or_withdrawn():
    creating = proposal(evolve(SENT, claim=CLAIM), UPDATE, candidate=ONE)
    assert conclude(creating, NOT_FOUND, NOT_FOUND).proposal.claim.won
    assert conclude(creating, holding(2), NOT_FOUND).proposal.claim is None
    rival = NOT_FOUND._replace(pieces=(CLAIMS.lattice.dump(Claim("A as flag", "you").state),))
    assert not conclude(creating, rival, NOT_FOUND).proposal.claim.stands
    cancelled = evolve(creating, waiters=waiters(QUERY))
    step = conclude(cancelled, NOT_FOUND, NOT_FOUND)
    assert (outcome(step), step.returns[0].value.state) == ("Withdrawing", None)


@pytest.mark.parametrize(
    ("call", "is_sent_again"),
    [
        (UPDATE, True),
        (Update("x", TYPE, ADD, Basis.OWN_WRITES), True),
        (DEPENDENT, False),
        (Update("x", TYPE, ADD, origin=ORIGIN), False),
    ],
)
def test_a_write_that_meets_a_deletion(call, is_sent_again):
    started_over = conclude(proposal(SENT, call, candidate=ONE), holding(1), DELETED_SINCE).proposal
    assert (started_over.origin.generation, started_over.progress) == (NEXT, Progress())
    step = conclude(started_over, holding(2), holding(2))
    assert step.proposal.phase.delta == (ONE if is_sent_again else None)
    assert [(each.number, each.error) for each in step.returns] == [(1, None)] * (not is_sent_again)


@pytest.mark.parametrize(
    ("first", "second", "view", "is_definite"),
    [
        (NEVER_HAD_IT, NEVER_HAD_IT, VIEW, True),
        (NEVER_HAD_IT, DELETED_SINCE, VIEW, False),
        (NEVER_HAD_IT, NEVER_HAD_IT, LATER_VIEW, False),
    ],
)
def test_an_error_after_a_deletion_is_definite_only_if_the_change_is_ruled_out(
    first, second, view, is_definite
):
    running = proposal(evolve(SENT, view=view), UPDATE, candidate=ONE)
    other = ANSWERS[Finding.OTHER_TYPE]
    step = conclude(conclude(running, first, second).proposal, other, other)
    assert outcome(step) == ("TypeMismatch" if is_definite else "unknown")


@pytest.mark.parametrize(
    ("answers", "expected"),
    [
        ([NEVER_HAD_IT, NEVER_HAD_IT], "ruled out"),
        ([NEVER_HAD_IT, DELETED_SINCE], "Inquiring"),
        ([DELETED_SINCE, DELETED_SINCE], "in_doubt"),
    ],
)
def test_a_compare_and_set_that_meets_a_deletion(answers, expected):
    assert outcome(conclude(proposal(SENT, CONDITIONAL, candidate=ONE), *answers)) == expected


def test_a_change_that_was_acknowledged_is_not_made_again_after_a_deletion():
    running = evolve(PROPOSALS[Converging], waiters=waiters(UpdateAndQuery("x", TYPE, ADD)))
    started_over = conclude(running, DELETED_SINCE, DELETED_SINCE).proposal
    [result] = conclude(started_over, holding(2), holding(2)).returns
    assert isinstance(result.value, Reading)
    assert decode_state(SETS, result.value.state) == {2}


def test_a_stale_change_that_cannot_be_repeated_has_an_unknown_outcome():
    stale = ANSWERS[Finding.STALE]
    step = conclude(proposal(SENT, DEPENDENT, QUERY, candidate=ONE), stale, stale)
    assert (outcome(step), step.lapsed) == ("Querying", True)
    assert [type(each.error) for each in step.returns] == [Unavailable]


def test_a_refusal_is_definite_at_once_if_the_other_replica_was_never_asked():
    narrow = CONTEXT._replace(spare=("c",))
    assert outcome(conclude(PROPOSALS[Updating], TOO_LARGE, TOO_LARGE, context=narrow)) == (
        "LimitExceeded"
    )
