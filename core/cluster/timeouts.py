"""What to tell a caller whose time is up: who was silent, and what may still happen."""

from rla.core.cluster.calls import Advance, Operation, Waiter
from rla.core.cluster.contact import Contact
from rla.core.cluster.names import Names
from rla.core.cluster.purposes import Purpose
from rla.core.cluster.roster import ClusterView
from rla.core.cluster.rounds import Rounds
from rla.core.errors import Unavailable


def silence(view: ClusterView | None, rounds: Rounds[Purpose], contact: Contact) -> str:
    if view is None:
        return f"no cluster was found at {contact.explain(contact.seeds)}"
    oldest = [round for _, round in rounds][:1]
    silent = {view.target.directory[id] for round in oldest for id in round.silent}
    return f"no quorum answered; silent: {contact.explain(silent) or 'none just now'}"


def timed_out(
    waiter: Waiter, seconds: float, cause: str, view: ClusterView | None, names: Names
) -> Unavailable:
    call, what, outcome = waiter.call, "the call", ""
    if isinstance(call, Operation):
        what = f"the call on {call.name!r}"
        outcome = " The update may still take effect." if call.change else ""
        if view and (proposal := names.running.get(call.name)):
            cause = proposal.obstacle(view) or cause
    elif isinstance(call, Advance):
        what, outcome = "the reconfiguration", " The replicas will finish it when they can."
    return Unavailable(f"{what} timed out after {seconds:g} s: {cause}.{outcome}")
