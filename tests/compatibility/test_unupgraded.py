"""Which members an error says to upgrade."""

from rla.core.cluster import Disconnected, Received, Synced
from rla.core.cluster.protocol import messages as m
from rla.core.cluster.protocol.marks import NO_MARK
from tests.transports.specimens import KEY, KEY_NAME, VIEW
from tests.transports.test_wire_fuzz import a_replica, sent

B, C = "r2:1", "r3:1"
UNSURE = " (unless that is done: it has not answered since it ran an earlier release)"


def pong(id):
    return m.Pong(0, id, (), NO_MARK, ())


def refusal(replica):
    ask = m.Ask(KEY_NAME, KEY.text, 0, None, None, None)
    replica, effects = replica.step(Received(1, m.BatchRequest(1, "a", VIEW, (ask,))))
    [response] = sent([*effects, *replica.step(Synced(replica._objects.version))[1]])
    [answer] = response.answers
    return answer.detail if answer.outcome is m.Outcome.NOT_UPGRADED else None


def test_a_member_that_has_gone_since_it_answered_is_not_said_to_need_an_upgrade():
    replica, _ = a_replica().step(Received(B, m.Format2(pong("b"))))
    for event, named in [
        (Received(C, m.Format2(pong("c"))), f"{B}, {C}"),
        (Disconnected(B), f"{C}, {B}{UNSURE}"),
        (Received(B, pong("b")), C),
        (Disconnected(C), C + UNSURE),  # it may come back as it was, so the call is still refused
        (Received(C, m.Format2(pong("c"))), C),
        (Received(C, pong("c")), None),
    ]:
        replica, _ = replica.step(event)
        assert refusal(replica) == named
