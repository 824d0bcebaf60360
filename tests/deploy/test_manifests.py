"""The commands, variables and probes of the files in deploy/, run as plain processes.

Each container gets a loopback address and folders of its own. Names go to a table, never to DNS.
"""

import http.client
import json
import os
import shutil
import subprocess
import sys
import tomllib
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from rla import __version__
from rla.core.cluster import split_address
from tests.cli.harness import eventually
from tests.deploy import manifests
from tests.transports.loopback import Ports

HOSTS_TABLE = """
import json, os, socket

def getaddrinfo(host, *rest, original=socket.getaddrinfo, **options):
    host = host.decode() if isinstance(host, bytes) else host
    ip = json.loads(os.environ["HOSTS"]).get(host, host)
    if not ip.startswith("127."):
        raise socket.gaierror(socket.EAI_NONAME, "not in the table")
    return original(ip, *rest, **options)

socket.getaddrinfo = getaddrinfo
"""


class Engine(ExitStack):
    def __init__(self, deployment, folder):
        super().__init__()
        self.replicas, self.folder, self.running = deployment.replicas, folder, {}
        self.ips = {replica.host: f"127.0.0.{n}" for n, replica in enumerate(self.replicas, 2)}
        ports, self.ports = self.enter_context(Ports()), {}
        for usual in ("7401", "9401"):
            _, self.ports[usual] = split_address(ports.take())
            for ip in self.ips.values():
                ports.take(ip, self.ports[usual])
        (folder / "sitecustomize.py").write_text(HOSTS_TABLE)
        assert self.execute(self.replicas[0], deployment.certs).returncode == 0

    def volume(self, replica):
        return self.folder / replica.host

    def local(self, replica, text):
        text = text.replace(replica.volume, str(self.volume(replica)))
        for usual, port in self.ports.items():
            for anywhere in ("0.0.0.0", "127.0.0.1"):
                text = text.replace(f"{anywhere}:{usual}", f"{self.ips[replica.host]}:{usual}")
            text = text.replace(f":{usual}", f":{port}")
        return text.replace("/etc/rla", str(self.folder / "tls"))

    def process(self, replica, command):
        variables = {  # an address with no host would be on more than loopback
            name: self.local(replica, f"0.0.0.0{value}" if value.startswith(":") else value)
            for name, value in replica.variables.items()
        }
        path = os.pathsep.join(filter(None, [str(self.folder), os.environ.get("PYTHONPATH")]))
        variables |= {"HOSTS": json.dumps(self.ips), "PYTHONPATH": path}
        program = Path(sys.executable).with_name(command[0])
        arguments = [program, *(self.local(replica, word) for word in command[1:])]
        return {"args": arguments, "env": os.environ | variables, "cwd": self.folder, "text": True}

    def execute(self, replica, command):
        return subprocess.run(**self.process(replica, command), capture_output=True, timeout=60)

    def start(self, replica):
        with open(self.folder / f"{replica.host}.log", "w") as log:
            process = subprocess.Popen(**self.process(replica, replica.command), stderr=log)
        self.running[replica.host] = self.enter_context(process)
        self.callback(process.kill)

    def stop(self, replica):
        self.running[replica.host].terminate()
        assert self.running[replica.host].wait(60) == 0

    def log(self, replica):
        return (self.folder / f"{replica.host}.log").read_text()

    def passes(self, replica, probe):
        assert self.running[replica.host].poll() is None, self.log(replica)
        if isinstance(probe, list):
            return self.execute(replica, probe).returncode == 0
        port, _, path = self.local(replica, probe).partition("/")
        with closing(http.client.HTTPConnection(self.ips[replica.host] + port, timeout=30)) as web:
            try:
                web.request("GET", f"/{path}")
            except ConnectionRefusedError:
                return False
            return web.getresponse().status == 200

    def await_ready(self, *replicas):
        for replica in replicas:
            eventually(lambda replica=replica: self.passes(replica, ":9401/ready"))
            assert self.passes(replica, replica.ready)


linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has all of 127.0.0.0/8")


@linux
def test_a_stateful_set_forms_a_cluster_and_survives_an_update_and_a_lost_volume(tmp_path):
    with Engine(manifests.kubernetes(), tmp_path) as engine:
        first, second, third = engine.replicas
        engine.start(third)
        eventually(lambda: "waiting for the founders" in engine.log(third))
        assert engine.passes(third, third.live) and not engine.passes(third, third.ready)
        engine.start(first)
        engine.start(second)
        engine.await_ready(*engine.replicas)
        assert engine.execute(first, ["rla", "put", "kept", "yes"]).returncode == 0

        for replica in reversed(engine.replicas):
            engine.stop(replica)
            engine.start(replica)
            engine.await_ready(replica)

        engine.stop(first)
        shutil.rmtree(engine.volume(first))
        engine.start(first)
        engine.await_ready(first)
        assert "replacing the former self" in engine.log(first)
        assert "`rla member" not in engine.log(first)

        engine.stop(second)
        assert engine.execute(first, ["rla", "get", "kept"]).stdout == "yes\n"
        engine.stop(third)
        eventually(lambda: not engine.passes(first, first.ready))
        assert engine.passes(first, first.live) and engine.passes(first, ":9401/health")


@linux
@pytest.mark.parametrize("deployment", [manifests.compose, manifests.systemd])
def test_replicas_form_a_cluster_and_only_then_are_ready(deployment, tmp_path):
    with Engine(deployment(), tmp_path) as engine:
        *early, last = engine.replicas
        for replica in early:
            engine.start(replica)
        eventually(lambda: "waiting for the founders" in engine.log(early[0]))
        assert engine.passes(early[0], early[0].live)
        assert not engine.passes(early[0], early[0].ready)
        engine.start(last)
        engine.await_ready(*engine.replicas)
        assert all(any(engine.volume(each).rglob("replica.id")) for each in engine.replicas)
        if "RLA_CLUSTER" in last.variables:
            assert "3 of 3 replicas up" in engine.execute(last, ["rla", "status"]).stdout


def test_the_image_is_built_from_all_that_the_wheel_needs_and_is_named_by_its_version():
    project = tomllib.loads((manifests.ROOT / "pyproject.toml").read_text())
    needed = project["tool"]["hatch"]["build"]["targets"]["wheel"]["only-include"]
    lines = (manifests.ROOT / ".dockerignore").read_text().splitlines()
    rules = [line for line in lines if not line.startswith("#")]
    kept = {line[1:] for line in rules if line[0] == "!"}
    assert rules[0] == "*" and not list(manifests.ROOT.glob("deploy/*ignore"))  # that would prevail
    assert kept == {*needed, "pyproject.toml", project["project"]["readme"]}
    assert '"/src[certs]"' in manifests.read("Dockerfile")
    assert "certs" in project["project"]["optional-dependencies"]
    for name in ("Dockerfile", "compose.yaml", "kubernetes.yaml"):
        assert f" rla:{__version__}" in manifests.read(name)


@pytest.mark.parametrize("deployment", [manifests.compose, manifests.kubernetes])
def test_a_container_listens_in_both_ip_versions_and_replaces_its_former_self(deployment):
    for replica in deployment().replicas:
        names = "RLA_LISTEN", "RLA_METRICS", "RLA_REPLACE_SELF"
        assert [replica.variables[name] for name in names] == [":7401", ":9401", "1"]
