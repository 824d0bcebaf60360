"""Real processes of the earlier releases: their replicas, and an application."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import pytest

import rla.core
from rla.core import MembershipError
from rla.core.cluster.protocol.calls import Poll
from tests.cli.harness import in_python
from tests.transports.loopback import PATIENCE

ROOT = Path(__file__).parents[2]
NEW = Path(rla.core.__file__).parents[2]
TOO_OLD = "it runs an earlier release: upgrade replicas before clients"


def checked_out(release, folder):
    """The folder from which Python imports that release."""
    if not shutil.which("git"):
        pytest.skip("needs git, to get the earlier release")
    command = ["git", "archive", release, "core", "adt", "transports", "cli"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout lacks commit {release}")
    package = folder / "release" / "rla"
    package.mkdir(parents=True)
    subprocess.run(["tar", "x"], cwd=package, input=archive.stdout, check=True)
    # Without this it is a namespace package, and Python prefers the installed one in silence.
    (package / "__init__.py").write_text(f"__version__ = {release!r}")
    return package.parent


def start(code, *replicas):
    """Start replicas on the release in `code`, and check that they do run it."""
    with patch.dict(os.environ, PYTHONPATH=str(code)):
        for replica in replicas:
            replica.spawn()
    for replica in replicas:
        replica.await_ready()
    addresses = tuple(replica.address for replica in replicas)
    for answer in in_python(addresses, lambda client: client.submit(Poll(addresses))).values():
        assert not isinstance(answer, str) if code == NEW else answer == TOO_OLD


class Application:
    """old_client.py or old_client_2.py. A request returns once all of its load has got further."""

    def __init__(self, process):
        self._process = process

    def answer(self):
        line = self._process.stdout.readline()
        assert line, "a call of the earlier release failed: see stderr"
        return json.loads(line)

    def ask(self, **request):
        print(json.dumps(request), file=self._process.stdin, flush=True)
        return self.answer()

    def finish(self):
        self._process.stdin.close()
        done = self.answer()
        assert self._process.wait(PATIENCE) == 0
        return done


@contextmanager
def application(code, module, addresses):
    with subprocess.Popen(
        [sys.executable, "-P", module.__file__, *addresses],
        env=os.environ | {"PYTHONPATH": f"{code}{os.pathsep}{ROOT}"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            running = Application(process)
            assert Path(running.answer()).is_relative_to(code)
            yield running
        finally:
            process.kill()


def names_only(old, addresses, call):
    """Whether `call` is refused for that replica alone. For up to a heartbeat, an error may also
    name one that was upgraded, but only as one of which the refusing replica is unsure."""
    with pytest.raises(MembershipError, match="needs every member") as refusal:
        in_python(addresses, call)
    first, *others = str(refusal.value).partition(": upgrade ")[2].split(", ")
    assert first == old.address and all("(unless that is done" in each for each in others)
    return not others
