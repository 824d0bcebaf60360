"""Ctrl-C, or any signal handler, can raise anywhere in a caller that runs a blocking client."""

import gc
import sys
from pathlib import Path

import pytest

import rla.transports
from rla.adt.blocking import MaxRegister
from rla.core.cluster.protocol.calls import NewToken
from rla.transports.blocking.client import TcpClient
from tests.transports.threaded_cluster import CALLER_RUNS, hasten, threaded_cluster

PACKAGE = str(Path(rla.transports.__file__).parent)
OUTSIDE_THE_LOOP = ("blocking/client.py", "synchronous.py", "wire/bodies.py", "wire/views.py")


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # a socket half made
def test_a_client_survives_an_interruption_at_each_line(tmp_path, monkeypatch):
    hasten(monkeypatch, "retry", 0.004)  # what an interruption loses is sent again at a retry
    tried = set()

    def interrupt(frame, event, _):
        file = frame.f_code.co_filename
        if not file.startswith(PACKAGE) or file.endswith(OUTSIDE_THE_LOOP):
            return None
        # Python itself lets no signal in between a `with` block and its exit.
        is_in_with = frame.f_code.co_name in ("wake", "close") and file.endswith("poller.py")
        if event == "line" and not is_in_with and (file, frame.f_lineno) not in tried:
            tried.add((file, frame.f_lineno))
            raise KeyboardInterrupt
        return interrupt

    def identity():
        return client.run(client.submit(NewToken())).partition(".")[0]

    with (
        threaded_cluster(tmp_path, 1) as addresses,
        TcpClient(addresses, None, 10, CALLER_RUNS) as client,
    ):
        epoch, first, tracer = MaxRegister(client, "epoch", int), identity(), sys.gettrace()
        (running,) = client._engines.values()
        for number in range(1, 2000):
            epoch.write(2 * number)
            assert epoch.read() == 2 * number
            while running._runner:  # the background thread leaves the loop after a call
                identity()
            try:
                sys.settrace(interrupt)
                epoch.write(2 * number + 1)
                break
            except KeyboardInterrupt:
                pass
            finally:
                sys.settrace(tracer)
        armed = [name for _, name in running._driver._record.timers]
        assert (identity(), armed.count("heartbeat")) == (first, 1)
    gc.collect()
    assert len(tried) > 100
