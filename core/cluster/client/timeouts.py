"""What to tell a caller whose time is up: who was silent, and what may still happen."""

import math

from rla.core.cluster.client.batcher import Batcher
from rla.core.cluster.client.discovery import Discovery
from rla.core.cluster.client.purposes import Purpose
from rla.core.cluster.client.rounds import Rounds
from rla.core.cluster.protocol.calls import Advance, Call, ObjectCall
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.errors import InvalidValue, Unavailable


def in_seconds(timeout: float | None) -> float:
    if timeout is not None and not (isinstance(timeout, int | float) and timeout > 0):
        raise InvalidValue(f"a timeout is a positive number of seconds or None, not {timeout!r}")
    return timeout or math.inf


def silence(view: ClusterView | None, rounds: Rounds[Purpose], discovery: Discovery) -> str:
    if view is None:
        return f"no cluster was found at {discovery.explain(discovery.seeds)}"
    oldest = [round for _, round in rounds][:1]
    silent = {view.target.directory[id] for round in oldest for id in round.silent}
    return f"no quorum answered; silent: {discovery.explain(silent) or 'none just now'}"


def timed_out(
    call: Call[object], seconds: float, cause: str, view: ClusterView | None, batcher: Batcher
) -> Unavailable:
    what, outcome = "the call", ""
    if isinstance(call, ObjectCall):
        what = f"the call on {call.name!r}"
        outcome = " The update may still take effect." if call.change else ""
        if view and (proposal := batcher.running.get(call.name)):
            cause = proposal.obstacle(view) or cause
    elif isinstance(call, Advance):
        what, outcome = "the reconfiguration", " The replicas will finish it when they can."
    return Unavailable(f"{what} timed out after {seconds:g} s: {cause}.{outcome}")
