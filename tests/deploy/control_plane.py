"""kubernetes.yaml and update.sh under a real API server and real controllers, on loopback.

    python -m tests.deploy.control_plane

needs etcd, kube-apiserver, kube-controller-manager and kubectl on PATH, and takes a few minutes.
There is no node. In a kubelet's place, each pod's command runs as a plain process, and its
readiness probe is reported to the API server.
"""

import json
import os
import secrets
import shutil
import subprocess
import tempfile
import time
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path

import trustme

from tests.deploy import manifests
from tests.deploy.test_manifests import Engine
from tests.transports.certificates import pems, write
from tests.transports.loopback import Ports

DEPLOY = manifests.ROOT / "deploy"


def kubectl(*arguments):
    return subprocess.run(["kubectl", *arguments], check=True, stdout=subprocess.PIPE).stdout


def spawn(stack, command, **options):
    process = stack.enter_context(subprocess.Popen(command, **options))
    stack.callback(process.kill)
    return process


def start_control_plane(stack, folder):
    with Ports() as ports:
        etcd, peers, api = ports.take(), ports.take(), ports.take()
    tls = write(folder / "tls", pems(key_type=trustme.KeyType.RSA))
    (folder / "tokens").write_text(f"{(token := secrets.token_hex())},admin,1,system:masters\n")
    os.environ["KUBECONFIG"], os.environ["KUBECACHEDIR"] = str(folder / "config"), str(folder)
    server = f"--server=https://{api}", f"--certificate-authority={tls['ca']}"
    kubectl("config", "set-cluster", "test", *server)
    kubectl("config", "set-credentials", "admin", f"--token={token}")
    kubectl("config", "set-context", "test", "--cluster=test", "--user=admin")
    kubectl("config", "use-context", "test")

    def serve(command):
        log = stack.enter_context((folder / f"{command.split()[0]}.log").open("w"))
        spawn(stack, command.split(), stdout=log, stderr=log)

    serve(f"""etcd --data-dir={folder}/etcd --listen-peer-urls=http://{peers}
        --listen-client-urls=http://{etcd} --advertise-client-urls=http://{etcd}""")
    serve(f"""kube-apiserver --etcd-servers=http://{etcd} --secure-port={api.split(":")[1]}
        --bind-address=127.0.0.1 --advertise-address=127.0.0.1 --endpoint-reconciler-type=none
        --tls-cert-file={tls["cert"]} --tls-private-key-file={tls["key"]}
        --token-auth-file={folder}/tokens --authorization-mode=RBAC --service-account-issuer=test
        --service-account-key-file={tls["key"]} --service-account-signing-key-file={tls["key"]}""")
    for _ in range(120):
        if not subprocess.run(["kubectl", "get", "--raw=/readyz"], capture_output=True).returncode:
            break
        time.sleep(1)
    serve(f"""kube-controller-manager --kubeconfig={folder}/config --secure-port=0
        --leader-elect=false --controllers=statefulset,disruption,serviceaccount""")


class Node:
    """Runs the pods, except those whose names are in `broken`."""

    def __init__(self, engine):
        self.engine, self.broken = engine, set()
        self.replicas = {replica.host.partition(".")[0]: replica for replica in engine.replicas}
        self.uids, self.reported = {}, {}  # of the pods that run; the readiness of each uid
        self.fewest = 0  # that were ready at once

    def sync(self):
        items = json.loads(kubectl("get", "pods", "--output=json"))["items"]
        pods = {pod["metadata"]["name"]: pod["metadata"]["uid"] for pod in items}
        for name in [it for it in self.uids if it in self.broken or pods.get(it) != self.uids[it]]:
            self.engine.stop(self.replicas[name])
            del self.uids[name]
        for name, uid in pods.items():
            replica = self.replicas[name]
            if name not in self.uids and name not in self.broken:
                self.engine.start(replica)
                self.uids[name] = uid
            is_ready = name in self.uids and self.engine.passes(replica, replica.ready)
            if self.reported.get(uid) != is_ready:
                self.report(name, uid, is_ready)
        self.fewest = min(self.fewest, self.ready)

    def report(self, name, uid, is_ready):
        now = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
        condition = {"type": "Ready", "status": str(is_ready), "lastTransitionTime": now}
        status = {"phase": "Running", "conditions": [condition]}
        patch = json.dumps({"metadata": {"uid": uid}, "status": status})
        command = ["kubectl", "patch", "pod", name, "--subresource=status", "--patch", patch]
        if not subprocess.run(command, capture_output=True).returncode:  # else the pod has gone
            self.reported[uid] = is_ready

    @property
    def ready(self):
        return sum(self.reported.get(uid, False) for uid in self.uids.values())

    def until(self, condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline
            self.sync()
            time.sleep(0.2)

    def run_for(self, seconds):
        end = time.monotonic() + seconds
        self.until(lambda: time.monotonic() > end)

    def begin_update(self, down=()):
        """Gives the uids of the pods that it finds running."""
        self.broken = set(down)
        self.until(lambda: self.ready == 3 - len(down))
        self.run_for(2)
        self.fewest = self.ready
        kubectl("rollout", "restart", "statefulset/rla")
        return set(self.uids.values())

    def is_updated(self, old):
        return self.ready == 3 and old.isdisjoint(self.uids.values())

    def rla(self, *arguments):
        return self.engine.execute(self.replicas["rla-1"], ["rla", *arguments])


def an_update_waits_for_a_pod_that_is_down(node, stack):
    old = node.begin_update(down=["rla-0"])
    script = spawn(stack, ["sh", DEPLOY / "update.sh"], stdout=subprocess.DEVNULL)
    node.run_for(20)
    assert set(node.uids.values()) == old and node.rla("put", "kept", "yes").returncode == 0
    shutil.rmtree(node.engine.volume(node.replicas["rla-0"]))
    node.broken.clear()
    node.until(lambda: script.poll() is not None)
    assert script.returncode == 0 and node.is_updated(old) and node.fewest == 2
    assert node.rla("get", "kept").stdout == "yes\n"
    print("update.sh waited for a pod that was down and came back blank; 2 were always ready")


def a_rolling_update_does_not(node):
    """The control, which shows why the file does not use one."""
    spec = {"minReadySeconds": 15, "updateStrategy": {"type": "RollingUpdate"}}
    kubectl("patch", "statefulset/rla", "--patch", json.dumps({"spec": spec}))
    old = node.begin_update()
    node.until(lambda: node.ready == 3 and len(old & set(node.uids.values())) <= 2)
    began, left = time.monotonic(), old & set(node.uids.values())
    node.until(lambda: not left or not left <= set(node.uids.values()))
    print(f"with minReadySeconds 15, a rolling update paused {time.monotonic() - began:.0f} s")
    node.until(lambda: node.is_updated(old))
    node.begin_update(down=["rla-0"])
    node.run_for(20)
    print(f"one that began with a pod down left {node.fewest} of 3 ready")


def main():
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        start_control_plane(stack, folder)
        print(kubectl("version").decode().splitlines()[-1])
        kubectl("label", "namespace/default", "pod-security.kubernetes.io/enforce=restricted")
        kubectl(
            "apply", "--validate=strict", "--warnings-as-errors", "-f", DEPLOY / "kubernetes.yaml"
        )
        (folder / "node").mkdir()
        node = Node(stack.enter_context(Engine(manifests.kubernetes(), folder / "node")))
        node.until(lambda: node.ready == 3)
        print("the pods are admitted under the restricted security standard, and form a cluster")
        an_update_waits_for_a_pod_that_is_down(node, stack)
        a_rolling_update_does_not(node)


if __name__ == "__main__":
    main()
