"""Ctrl-C under trio never lands in the client's own work."""

import signal
import sys
from pathlib import Path

import pytest
import trio

from rla.adt import MaxRegister
from rla.core import Unavailable
from rla.core.cluster import ClientState, Elapsed, Received, Submitted
from rla.transports import trio as over_trio
from rla.transports.trio import connect
from tests.transports.loopback import PATIENCE, listen, site
from tests.transports.threaded_cluster import cluster_for_the_module  # noqa: F401


@pytest.fixture
def ctrl_c():
    """trio takes over only Python's own handler, and a background job inherits "ignore"."""
    old = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, old)


@pytest.mark.parametrize("kind", [Submitted, Received, Elapsed])
def test_ctrl_c_during_a_step_is_raised_in_the_main_task(addresses, monkeypatch, ctrl_c, kind):
    step, armed = ClientState.step, []

    def interrupted(state, event):
        if armed and isinstance(event, kind):
            armed.clear()
            ctrl_c()
        return step(state, event)

    async def main():
        async with connect(addresses) as client:
            epoch = MaxRegister(client, kind.__name__, int)
            with pytest.raises(KeyboardInterrupt), trio.fail_after(PATIENCE):
                armed.append(True)
                while True:
                    await epoch.write(1)
            await epoch.write(2)
            return await epoch.read()

    monkeypatch.setattr(ClientState, "step", interrupted)
    try:
        assert trio.run(main) == 2
    except KeyboardInterrupt:
        pytest.fail("Ctrl-C ended the client's block")


def test_every_task_of_a_client_is_protected_and_so_is_submit(tmp_path):
    package, protected = str(Path(over_trio.__file__).parent), {}

    def observe(frame, event, _):
        code = frame.f_code
        if event == "call" and code.co_filename.startswith(package):
            task = trio.lowlevel.current_task()
            if frame is task.coro.cr_frame or code.co_name == "submit":
                protected[code.co_name] = trio.lowlevel.currently_ki_protected()

    async def main():
        async with site(tmp_path) as here:
            await listen(here.nursery, deaf := here.ports.take(), lambda _: trio.sleep_forever())
            sys.setprofile(observe)
            try:
                async with connect([deaf], timeout=0.2) as client:
                    with pytest.raises(Unavailable):
                        await client.members()
            finally:
                sys.setprofile(None)

    trio.run(main)
    assert {"submit", "_hand_over", "_run_timer", "_run_watch"} <= set(protected)
    assert [name for name, is_so in protected.items() if not is_so] == []
