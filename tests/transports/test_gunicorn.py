"""The blocking client under a real gunicorn, which loads the application and then forks."""

import http.client
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pytest

from rla.adt.blocking import Counter
from rla.transports.blocking import TLS, connect
from tests.transports.certificates import pems, write
from tests.transports.threaded_cluster import threaded_cluster

SERVERS = {
    "sync": ("--workers 2", {}),
    "threads": ("--workers 1 --threads 4", {}),
    "gevent": ("--workers 1 --worker-class gevent", {}),
    "gevent, patched first": ("--workers 1 --worker-class gevent", {"PATCH_FIRST": "1"}),
}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A client, and the variables that name its cluster."""
    folder = tmp_path_factory.mktemp("cluster")
    tls = TLS(**(files := write(folder / "tls", pems())))
    variables = {f"RLA_TLS_{part.upper()}": str(file) for part, file in files.items()}
    with threaded_cluster(folder, 1, tls) as addresses, connect(addresses, tls=tls) as client:
        yield client, variables | {"RLA_CLUSTER": addresses[0]}


@contextmanager
def gunicorn(options, variables, log):
    """Gives a function that makes a request."""

    def get(path):
        with closing(http.client.HTTPConnection(*listener.getsockname(), timeout=30)) as web:
            web.request("GET", path)
            response = web.getresponse()
            assert response.status == 200, log.read_text()
            return tuple(response.read().split())

    with socket.create_server(("127.0.0.1", 0)) as listener, log.open("w") as errors:
        command = [sys.executable, "-P", "-m", "gunicorn", "--preload", *options.split()]
        command += ["--bind", f"fd://{listener.fileno()}", "--pythonpath", Path(__file__).parent]
        with subprocess.Popen(
            [*command, "web_app"],
            env=os.environ | variables | {"HOME": log.parent, "XDG_RUNTIME_DIR": log.parent},
            cwd=log.parent,
            pass_fds=[listener.fileno()],
            stderr=errors,
            process_group=0,
        ) as server:
            try:
                yield get
                server.terminate()
                assert server.wait(30) == 0
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(server.pid, signal.SIGKILL)


@pytest.mark.parametrize("kind", SERVERS)
def test_workers_share_a_client_made_before_the_fork(cluster, tmp_path, kind):
    (client, variables), (options, more) = cluster, SERVERS[kind]
    hits, log = Counter(client, kind), tmp_path / "log"
    with (
        ThreadPoolExecutor(5) as pool,
        gunicorn(options, variables | more | {"COUNTER": kind}, log) as get,
    ):
        waiting = pool.submit(get, "/wait")
        hits.wait_until(lambda total: total == 1100 or waiting.done(), timeout=30)
        workers = {*pool.map(get, ["/"] * 40), get("/open"), waiting.result()}
    assert hits.read() == 1140  # two processes with one identity would lose additions
    processes, identities = map(set, zip(*workers, strict=True))
    assert len(workers) == len(processes) == len(identities) == (2 if kind == "sync" else 1)
    assert "Traceback" not in log.read_text()
