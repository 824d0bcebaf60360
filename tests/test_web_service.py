"""Runs docs/examples/web_service.py under uvicorn, with two workers."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path

from tests.cli.harness import Threaded, eventually

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"


@contextmanager
def service(addresses, log):
    """Gives its port, once both workers serve."""
    options = "--workers 2 --host 127.0.0.1 --port 0 --timeout-keep-alive 60 --no-access-log"
    environment = {name: value for name, value in os.environ.items() if not name.startswith("RLA_")}
    environment |= {"RLA_CLUSTER": ",".join(addresses), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-m", "uvicorn", "web_service:app", *options.split()]
    with (
        log.open("w") as stderr,
        subprocess.Popen(
            command, cwd=EXAMPLES, env=environment, stderr=stderr, process_group=0
        ) as server,
    ):
        try:
            eventually(lambda: re.search(r"(?s)(startup complete.*){2}|Error", log.read_text()))
            yield int(re.search(r"127\.0\.0\.1:(\d+)", log.read_text())[1])
            server.terminate()
            server.wait(30)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGKILL)
    assert log.read_text().count("shutdown complete") == 2 and "Traceback" not in log.read_text()


def call(connection, method, path, body=None, token="good"):
    headers = {"token": token, "content-type": "application/json"}
    connection.request(method, path, body and json.dumps(body), headers)
    response = connection.getresponse()
    return response.status, json.loads(response.read() or "null")


def one_to_each_worker(port, stack):
    """A connection stays with the worker that accepted it."""
    by_worker = {}

    def has_both():
        connection = stack.enter_context(closing(HTTPConnection("127.0.0.1", port, timeout=30)))
        worker = call(connection, "GET", "/features")[1]["worker"]
        if by_worker.setdefault(worker, connection) is not connection:
            connection.close()
        return len(by_worker) == 2

    eventually(has_both)
    return list(by_worker.values())


def test_two_workers_share_flags_and_revocations(tmp_path):
    with Threaded(tmp_path) as replicas, ExitStack() as stack:
        addresses = replicas.cluster(3)
        port = stack.enter_context(service(addresses, tmp_path / "log"))
        first, second = workers = one_to_each_worker(port, stack)

        def all_show(*flags):
            return all(call(w, "GET", "/features")[1]["enabled"] == [*flags] for w in workers)

        def statuses(token):
            return [call(worker, "GET", "/features", token=token)[0] for worker in workers]

        assert call(first, "PUT", "/flags/dark", {"enabled": True})[0] == 204
        assert call(second, "PUT", "/flags/beta", {"enabled": True})[0] == 204
        eventually(lambda: all_show("beta", "dark"))
        replicas.stop(addresses[0])
        assert call(second, "DELETE", "/flags/dark")[0] == 204
        eventually(lambda: all_show("beta"))

        assert call(first, "PUT", "/revoked/stolen?ttl=600")[0] == 204
        assert statuses("stolen") == [401, 401]
        began = time.monotonic()
        assert call(second, "PUT", "/revoked/old?ttl=0.5")[0] == 204
        eventually(lambda: statuses("old") == [200, 200])
        assert time.monotonic() - began >= 0.5 and statuses("stolen") == [401, 401]

        replicas.stop(addresses[1])
        assert call(first, "GET", "/features")[0] == 503
