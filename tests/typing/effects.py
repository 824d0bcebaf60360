"""Exhaustive matches on the effects of both levels. Checked, never run; nothing may be Any."""

from typing import assert_never, assert_type

from rla import core
from rla.core import cluster


def one_lattice() -> None:
    process = core.Process.start(core.Max(int), core.Majorities.of("a"))
    assert_type(process, core.Process[int | None, core.Majorities])
    _, effects = core.propose(process, 1)
    for effect in effects:
        match effect:
            case core.Send(to, message):
                assert_type(to, str)
                assert_type(message, core.Message[int | None, core.Majorities])
            case core.Broadcast(message):
                assert_type(message.knowledge.candidate, int | None)
            case core.Learn(state):
                assert_type(state.object, int | None)
                assert_type(state.configuration, core.Majorities)
            case _:
                assert_never(effect)


def client(state: cluster.ClientState) -> None:
    _, effects = state.step(cluster.Elapsed("timer", 0))
    for effect in effects:
        match effect:
            case cluster.Send():
                assert_type(effect.message, cluster.Message)
            case cluster.SetTimer():
                assert_type(effect.delay, float)
            case cluster.Return():
                assert_type(effect.error, core.RlaError | None)
            case _:
                assert_never(effect)


def replica(state: cluster.ReplicaState) -> None:
    _, effects = state.step(cluster.Synced(1))
    for effect in effects:
        match effect:
            case cluster.Send():
                assert_type(effect.to, str | int)
            case cluster.SetTimer():
                assert_type(effect.timer, str)
            case cluster.Store():
                assert_type(effect.version, int)
            case _:
                assert_never(effect)
