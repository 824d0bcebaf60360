"""The operations page: its commands run as written, and its limits are the code's."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from rla.core.cluster import split_address
from rla.core.cluster.protocol.configuration import MOST_PENDING
from rla.core.configuration import MOST_VOTES
from rla.core.encoding import limits
from rla.transports.net import disk, network
from rla.transports.wire import frames as wire
from rla.transports.wire import views as packing
from tests.transports.loopback import Ports

PAGE = (Path(__file__).parents[2] / "docs" / "operations.md").read_text(encoding="utf-8")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has all of 127.0.0.0/8")
@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_the_commands_run_as_written(tmp_path):
    script = "".join(re.findall(r"^```sh\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE))
    environment = {name: value for name, value in os.environ.items() if not name.startswith("RLA_")}
    environment["PATH"] = f"{Path(sys.executable).parent}:{environment['PATH']}"
    out, err = tmp_path / "stdout", tmp_path / "stderr"
    with Ports() as ports, out.open("w") as stdout, err.open("w") as stderr:
        _, port = split_address(ports.take())
        for host in ("127.0.0.2", "127.0.0.3", "127.0.0.4"):
            ports.take(host, port)
        shell = subprocess.Popen(
            ["bash", "-euxc", script],
            cwd=tmp_path,
            env=environment | {"PORT": str(port)},
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            process_group=0,
        )
        try:
            assert shell.wait(240) == 0, err.read_text()[-3000:]
            with pytest.raises(ProcessLookupError):  # the page leaves nothing running
                os.killpg(shell.pid, 0)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
            shell.wait()

    promised, printed = re.findall(r"# => (.*)", script), out.read_text()
    assert promised
    assert [line for line in printed.splitlines() if line in promised] == promised
    assert "3 of 3 replicas up" in printed
    assert re.search(rf"127\.0\.0\.2:{port} .* wiped", printed)


def test_the_table_of_limits_is_true():
    def mib(size):
        return f"{size / limits.MIB:g} MiB"

    timings = network.Network.timings
    rows = re.findall(r"^\| (.*?) \| (\d.*?) \|", PAGE.partition("## Limits")[2], re.MULTILINE)
    assert dict(rows) == {
        "a value, or one element of a set": mib(limits.VALUE_BYTES),
        "an object": mib(limits.OBJECT_BYTES),
        "a name, in UTF-8": f"{limits.NAME_BYTES:,} bytes",
        "nesting of types and lattices": f"{limits.NESTING} levels",
        "a type's description": f"{limits.TYPE_CHARS:,} characters",
        "membership changes under way": f"{MOST_PENDING}",
        "a member's votes": f"{MOST_VOTES:,}",
        "connections to a replica": f"{network.CONNECTIONS:,}",
        "a frame": mib(wire.FRAME_BYTES),
        "a message": mib(wire.MESSAGE_BYTES),
        "a cluster's membership record": mib(packing.VIEW_BYTES),
        "data queued for one peer": mib(network.QUEUE_BYTES),
        "connecting, or a TLS handshake": f"{timings.handshake:g} s",
        "looking up a host name": f"{timings.lookup:g} s",
        "silence from a replica that answers a new connection": f"{timings.probe_after:g} s",
        "silence from a replica that answers none": f"{timings.silence:g} s",
        "an unused connection, or a new one that says nothing": f"{timings.idle:g} s",
        "changes queued for the disk": f"{disk.BACKLOG:,}",
    }
