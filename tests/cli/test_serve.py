import http.client
import json
import resource
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from rla.cli.processes import Replicas, StartFailed
from tests.cli import zoo
from tests.cli.harness import eventually, in_python, is_running, spawned


def fetch(address, path):
    with closing(http.client.HTTPConnection(address, timeout=60)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()


def test_a_replica_from_blank_to_removed(rla, threaded, tmp_path, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[2])
    with Replicas(tmp_path / "processes") as replicas:
        (replica,) = replicas.start(1, "--metrics=127.0.0.1:0", "--lattice=tests.cli.zoo:GCD")
        address, id = replica.address, replica.id
        assert fetch(replica.metrics, "/health") == fetch(replica.metrics, "/ready")
        assert fetch(replica.metrics, "/ready") == (503, "blank\n")
        assert fetch(replica.metrics, "/live") == (200, "blank\n")
        rla.ok("init", address)
        in_python([address], zoo.populate)
        assert fetch(replica.metrics, "/health") == (200, "member\n")
        eventually(lambda: fetch(replica.metrics, "/ready") == (200, "member\n"))
        assert fetch(replica.metrics, "/")[0] == 404
        families = text_string_to_metric_families(fetch(replica.metrics, "/metrics")[1])
        samples = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
        assert samples["rla_objects",] == len(zoo.SHOWN)
        assert samples["rla_role", "member"] == samples["rla_members",] == 1
        assert samples["rla_sync_seconds_count",] >= len(zoo.SHOWN)
        assert samples["rla_received_bytes_total",] > samples["rla_messages_received_total",] > 0

        replica.restart()
        assert (replica.address, replica.id) == (address, id)
        assert zoo.listed(rla, address) == zoo.SHOWN
        rla.ok("member", "replace", id, threaded.start(lattices=[zoo.GCD]), "--cluster", address)
        eventually(lambda: fetch(replica.metrics, "/health") == (503, "removed\n"))
        assert [fetch(replica.metrics, path)[0] for path in ("/live", "/ready")] == [200, 503]
        assert replica.stop() == 0
        assert "removed from cluster" in replica.log() and "Traceback" not in replica.log()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--listen", "7401"], "HOST:PORT"),
        (["--metrics", "nowhere"], "HOST:PORT"),
        (["--founders", "127.0.0.1:1,127.0.0.1:1"], "named twice"),
        (["--founders", "0.0.0.0:7401"], "nobody can reach"),
        (["--replace-self"], "needs --founders"),
        (["--listen", ":0"], "set up TLS"),
        (["--listen", ":65536"], "HOST:PORT"),
        (["--lattice", "math"], "MODULE:ATTR"),
        (["--lattice", "math:nothing"], "cannot load"),
        (["--lattice", "math:pi"], "not an rla.core.Custom"),
    ],
)
def test_bad_options(rla, tmp_path, monkeypatch, options, message):
    monkeypatch.setattr(sys, "path", [*sys.path])
    assert message in rla.fails(2, "serve", "--listen=127.0.0.1:0", "--data", tmp_path, *options)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"RLA_LISTEN": ""}, "--listen"),
        ({"RLA_DATA": ""}, "--data"),
        ({"RLA_LISTEN": "7401"}, "'7401' is not an address"),
        ({"RLA_ADVERTISE": "here"}, "'here' is not an address"),
        ({"RLA_FOUNDERS": "127.0.0.1:1, there"}, "'there' is not an address"),
        ({"RLA_METRICS": "9401"}, "'9401' is not an address"),
        ({"RLA_LATTICE": "tests.cli.zoo:GCD,math:pi"}, "math:pi is a float"),
        ({"RLA_LOG_LEVEL": "loud"}, "RLA_LOG_LEVEL"),
        ({"RLA_INSECURE": "perhaps"}, "RLA_INSECURE"),
        ({"RLA_INSECURE": "0", "RLA_LISTEN": "0.0.0.0:0"}, "set up TLS"),
    ],
)
def test_every_option_has_a_variable(rla, tmp_path, monkeypatch, variables, message):
    monkeypatch.setattr(sys, "path", [*sys.path])
    for name, value in (
        {"RLA_LISTEN": "127.0.0.1:0", "RLA_DATA": str(tmp_path)} | variables
    ).items():
        monkeypatch.setenv(name, value)
    assert message in rla.fails(2, "serve")


def test_an_option_beats_its_variable(rla, tmp_path, monkeypatch):
    monkeypatch.setenv("RLA_LISTEN", "from the environment")
    assert "'given'" in rla.fails(2, "serve", "--listen", "given", "--data", tmp_path)


def test_a_port_or_a_folder_in_use(rla, threaded, tmp_path):
    address = threaded.start()
    serve = ["serve", "--listen", "127.0.0.1:0", "--data", tmp_path / "data"]
    assert "in use" in rla.fails(2, *serve, "--listen", address)
    assert "in use" in rla.fails(2, *serve, "--metrics", address)
    assert "in use" in rla.fails(6, *serve, "--data", threaded.folders[address])


def test_a_start_that_fails_says_why(tmp_path):
    (tmp_path / "replica-1").mkdir()
    (tmp_path / "replica-1" / "replica.id").write_text("its database is gone")
    with Replicas(tmp_path) as replicas, pytest.raises(StartFailed, match="is damaged"):
        replicas.start(1)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs another process's limits")
def test_it_raises_its_descriptor_limit_and_stops_when_the_disk_fails(rla, tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    with Replicas(tmp_path) as replicas:
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
        try:
            (replica,) = replicas.start(1)
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)
        assert resource.prlimit(replica.pid, resource.RLIMIT_NOFILE)[0] >= min(8192, limits[1])
        rla.ok("init", replica.address)
        resource.prlimit(replica.pid, resource.RLIMIT_FSIZE, (1 << 18, 1 << 18))
        rla.fails(4, "put", "x", "x" * (1 << 19), "--cluster", replica.address, "--timeout", 1)
        assert replica.wait() == 6
        assert "cannot write to the data folder" in replica.last_words()


def test_replicas_end_with_a_parent_that_is_killed(tmp_path):
    script = """if True:
        import os, pathlib, signal, sys
        from rla.cli.processes import Replicas
        running, suspended = Replicas(pathlib.Path(sys.argv[1])).start(2)
        suspended.signal(signal.SIGSTOP)
        os.waitpid(suspended.pid, os.WUNTRACED)
        print(running.pid, suspended.pid, flush=True)
        os.kill(os.getpid(), signal.SIGKILL)
    """
    command = [sys.executable, "-c", script, tmp_path]
    pids = subprocess.run(command, stdout=subprocess.PIPE, start_new_session=True).stdout.split()
    assert len(pids) == 2
    eventually(lambda: not any(is_running(int(pid)) for pid in pids))


def test_dev_serves_until_ctrl_c(rla, tmp_path):
    variables = {"TMPDIR": str(tmp_path), "RLA_FOUNDERS": "of another cluster"}
    with spawned("dev", "--port", "0", "--json", env=variables) as dev:
        ready = json.loads(dev.stdout.readline())
        assert len(rla.json("member", "list", "--cluster", ready["cluster"])["members"]) == 3
        assert list(tmp_path.iterdir())
        dev.send_signal(signal.SIGINT)
        assert (dev.communicate(), dev.returncode) == ((b"", b""), 0)
    assert not any(is_running(replica["pid"]) for replica in ready["replicas"])
    assert not list(tmp_path.iterdir())
