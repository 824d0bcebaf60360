"""Commands that move a large object over a link so slow that it takes several timeouts."""

import sys

import pytest
import trio

from rla.adt import Register
from rla.core.cluster.client.machine import ClientDraft
from rla.transports.trio import connect
from tests.transports.forwarder import behind_forwarders
from tests.transports.loopback import site

VALUE = "x" * 1_000_000
TIMEOUT = 1


async def rla(forwarder, *arguments):
    options = ["--cluster", forwarder.address, "--timeout", str(TIMEOUT)]
    command = [sys.executable, "-m", "rla.cli", *options, *map(str, arguments)]
    ended = await trio.run_process(command, capture_stdout=True, capture_stderr=True, check=False)
    assert ended.returncode == 0, ended.stderr


async def form(forwarder, value=None):
    async with connect([forwarder.address]) as client:
        await client.init([forwarder.address])
        if value:
            await Register(client, "large", str).write(value)


async def read(forwarder):
    forwarder.rate = None
    async with connect([forwarder.address]) as client:
        return await Register(client, "large", str).read()


def slow_down(forwarders, seconds):
    """From now on the value takes `seconds` to cross, and bytes are counted afresh."""
    for forwarder in forwarders:
        forwarder.rate, forwarder.carried = int(len(VALUE) / seconds), {"up": 0, "down": 0}


def copies(forwarder):
    """How often the value has crossed, to the replica and from it."""
    return tuple(round(forwarder.carried[way] / len(VALUE)) for way in ("up", "down"))


@pytest.fixture
def takeovers(monkeypatch):
    """The transfers that replicas begin. The command's own is in another process."""
    begun, start_transfer = [], ClientDraft.start_transfer

    def noting(draft):
        begun.append(draft.peers.view)
        start_transfer(draft)

    monkeypatch.setattr(ClientDraft, "start_transfer", noting)
    return begun


async def test_a_replacement_moves_the_bytes_once_and_no_replica_takes_over(tmp_path, takeovers):
    async with site(tmp_path) as here:
        old, new = await behind_forwarders(here, 2)
        await form(old, VALUE)
        slow_down([old, new], 4.5)  # each way, longer than the first replica waits to take over
        await rla(old, "member", "replace", old.address, new.address)
        assert (copies(old), copies(new), takeovers) == ((0, 1), (1, 0), [])
        await here.stop(old.backend)
        assert await read(new) == VALUE


async def test_a_backup_and_its_restore_move_the_bytes_once(tmp_path):
    async with site(tmp_path) as here:
        source, target = await behind_forwarders(here, 2)
        await form(source, VALUE)
        await form(target)
        slow_down([source, target], 2.5 * TIMEOUT)
        await rla(source, "backup", tmp_path / "saved")
        assert copies(source) == (0, 1)
        await rla(target, "restore", tmp_path / "saved")
        up, down = copies(target)
        assert up == 1 and down <= 1  # a response shows the state that its request led to
        assert await read(target) == VALUE
