"""Every public generic with a user's own arguments, in annotations that are also evaluated."""

from collections.abc import Set
from typing import Self, TypeVar, assert_type

from rla import adt, core, transports
from rla.adt import blocking
from rla.core import Majorities, cluster, node
from rla.transports import memory, trio

T = TypeVar("T")


class Core:
    broadcast_: core.Broadcast[int, Majorities]
    committed_: core.Committed[int, Majorities]
    custom_: core.Custom[int]
    effect_: core.Effect[int, Majorities]
    flat_: core.Flat[int]
    knowledge_: core.Knowledge[int, Majorities]
    lattice_: core.Lattice[int]
    learn_: core.Learn[int, Majorities]
    map_of_: core.MapOf[int, str]
    max_: core.Max[int]
    message_: core.Message[int, Majorities]
    process_: core.Process[int, Majorities]
    product_: core.Product[int, str]
    proposer_: core.Proposer[int, Majorities]
    request_: core.Request[int, Majorities]
    response_: core.Response[int, Majorities]
    send_: core.Send[int, Majorities]
    set_of_: core.SetOf[int]
    state_: core.State[int, Majorities]
    state_codec_: core.StateCodec[int, Majorities]
    storable_: core.Storable[int]


class Machines:
    call_: cluster.Call[int]
    node_state_: node.NodeState[int, Majorities]
    driver_: transports.Driver[node.NodeState[int, Majorities]]
    group_: memory.Group[int, Majorities]
    task_: memory.Task[int]


class Handles:
    adopt_: adt.Adopt[int]
    cas_map_: adt.CASMap[int, str]
    entry_: adt.Entry[int]
    cas_register_: adt.CASRegister[int]
    changes_: adt.Changes[int, str]
    commit_: adt.Commit[int]
    commit_adopt_: adt.CommitAdopt[int]
    configuration_adt_: adt.ConfigurationADT[Majorities]
    conflict_adt_: adt.ConflictADT[int]
    conflict_detector_: adt.ConflictDetector[int]
    election_: adt.Election[int]
    grow_set_: adt.GrowSet[int]
    ladt_: adt.LADT[int]
    map_: adt.Map[int, str]
    max_adt_: adt.MaxADT[int]
    max_register_: adt.MaxRegister[int]
    operation_: adt.Operation[int, str]
    product_adt_: adt.ProductADT[int, str]
    reconfigurable_: adt.Reconfigurable[int, Majorities]
    register_: adt.Register[int]
    replicated_: adt.Replicated[int]
    safe_agreement_: adt.SafeAgreement[int]
    set_adt_: adt.SetADT[int]
    snapshot_: adt.Snapshot[int]


class BlockingHandles:
    cas_map_: blocking.CASMap[int, str]
    cas_register_: blocking.CASRegister[int]
    commit_adopt_: blocking.CommitAdopt[int]
    conflict_detector_: blocking.ConflictDetector[int]
    election_: blocking.Election[int]
    grow_set_: blocking.GrowSet[int]
    map_: blocking.Map[int, str]
    max_register_: blocking.MaxRegister[int]
    register_: blocking.Register[int]
    replicated_: blocking.Replicated[int]
    safe_agreement_: blocking.SafeAgreement[int]
    snapshot_: blocking.Snapshot[int]


class Everyone:
    """pyright remembers which classes fit a protocol, so an alias must be the first to use this."""

    @property
    def members(self) -> frozenset[str]:
        return frozenset({"a"})

    def is_quorum(self, replicas: Set[str], /) -> bool:
        return self.members <= replicas

    def join(self, other: Self, /) -> Self:
        return self


def first_use(message: core.Message[int, Everyone]) -> None:
    assert_type(message.knowledge.committed.configuration, Everyone)


def aliases(message: core.Message[int, Majorities], effect: core.Effect[int, Majorities]) -> None:
    assert_type(message.knowledge, core.Knowledge[int, Majorities])
    if isinstance(effect, core.Learn):
        assert_type(effect.state, core.State[int, Majorities])


def a_handle_of_ones_own(
    client: blocking.BlockingCaller, values: core.ValueType[T]
) -> blocking.Register[T]:
    return blocking.Register(client, "x", values)


async def a_node_on_a_driver(client: blocking.BlockingCaller) -> None:
    assert_type(a_handle_of_ones_own(client, str | None).read(), str | None)
    state, effects = node.NodeState.start(
        "a", core.SetOf(str), Majorities.of("a"), addresses={}, entropy=0
    )
    assert_type(effects, tuple[node.NodeEffect, ...])
    driver = transports.Driver(state, now=float, later=print, send=print)
    assert_type(driver.state, node.NodeState[Set[str], Majorities])
    assert_type(await state.proposer(driver).propose({"x"}), core.State[Set[str], Majorities])
    async with trio.node("a", core.SetOf(str), Majorities.of("a"), addresses={}) as over_tcp:
        assert_type(over_tcp, core.Proposer[Set[str], Majorities])
