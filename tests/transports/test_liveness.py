"""The rules that judge a connection, with the timings of production and no clock."""

import socket
import subprocess
import sys

from rla.transports.net.keepalive import keepalive_options
from rla.transports.net.liveness import Arrival, Liveness, Prognosis, Timings

TIMINGS = Timings()


def seconds_until(prognosis, liveness, *, heartbeats):
    for tick in range(1000):
        liveness.sent |= heartbeats and tick % 2 == 0
        if (found := liveness.tick()) is prognosis:
            return tick * TIMINGS.tick
        assert heartbeats or found is Prognosis.KEEP
    return None


def test_unanswered_heartbeats_bring_a_trial_and_much_later_the_end():
    assert seconds_until(Prognosis.TRIAL, Liveness(TIMINGS), heartbeats=True) == 2
    assert seconds_until(Prognosis.CLOSE, Liveness(TIMINGS), heartbeats=True) == 60


def test_a_connection_that_is_no_longer_used_ends_without_a_trial():
    liveness = Liveness(TIMINGS)
    liveness.sent = True  # a commit, which has no answer
    assert seconds_until(Prognosis.CLOSE, liveness, heartbeats=False) == 20


def test_silence_counts_from_the_first_unanswered_message():
    liveness = Liveness(TIMINGS)
    assert {liveness.tick() for _ in range(30)} == {Prognosis.KEEP}
    assert seconds_until(Prognosis.TRIAL, liveness, heartbeats=True) == 2


def test_progress_outweighs_an_answered_trial():
    liveness = Liveness(TIMINGS)
    liveness.bypassed = liveness.progressed = True
    assert [liveness.tick(), liveness.tick()] == [Prognosis.KEEP] * 2
    liveness.bypassed = True
    assert liveness.tick() is Prognosis.CLOSE


def test_a_message_is_reported_once_it_has_taken_an_interval_and_once_in_each():
    arrival = Arrival(TIMINGS)
    assert [t for t in (5, 5.09, 5.11, 5.2, 5.22, 9) if arrival.is_due(t)] == [5.11, 5.22, 9]
    arrival.complete()
    assert [t for t in (20, 20.09, 20.11) if arrival.is_due(t)] == [20.11]


def test_keepalive_is_set_under_the_name_that_macos_gives_it(monkeypatch):
    monkeypatch.delattr(socket, "TCP_KEEPIDLE", raising=False)
    monkeypatch.setattr(socket, "TCP_KEEPALIVE", 0x10, raising=False)
    assert (socket.IPPROTO_TCP, 0x10, 60) in keepalive_options()


def test_the_rules_load_no_event_loop():
    others = ", ".join(f"rla.transports.{m}" for m in ("net.failures", "net.keepalive", "tls"))
    code = f"import sys, rla.transports.net.liveness, {others}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60).split()
    assert not {"trio", "asyncio"} & set(loaded)
