"""Clusters of rla and of etcd, on the same kind of links."""

import asyncio
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import aetcd
import attrs
import grpc

from rla.cli.processes import Replicas
from rla.transports import blocking
from tests.benchmarks import load
from tests.benchmarks.delay import HOST, delayed
from tests.transports.certificates import pems, write

PATIENCE = 30


@attrs.frozen
class Links:
    """What holds on every link, between replicas as well as to clients."""

    tls: bool = False
    delay: float = 0.0  # seconds, in each direction


@attrs.frozen
class Target:
    """What a client needs. For etcd, the first port is the leader's."""

    store: str
    ports: list[int]
    files: dict[str, Path] | None
    pids: list[int]  # of the servers

    def rla_arguments(self):
        addresses = [f"{HOST}:{port}" for port in self.ports]
        return {"addresses": addresses, "tls": bool(self.files) and blocking.TLS(**self.files)}


def free_ports(count):
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [s.getsockname()[1] for s in sockets]


@contextmanager
def _folder(links):
    with tempfile.TemporaryDirectory() as name:
        yield Path(name), write(Path(name) / "tls", pems()) if links.tls else None


def found(target):
    with blocking.connect(**(arguments := target.rla_arguments())) as client:
        client.plain.init(arguments["addresses"])


@contextmanager
def rla_cluster(size=3, links=Links(), found=found):
    """Its target, and its processes."""
    with _folder(links) as (folder, files), Replicas(folder) as replicas:
        members = [replicas.add() for _ in range(size)]
        own = [int(member.address.rpartition(":")[2]) for member in members]
        with delayed(own, links.delay) as ports:
            for member, port in zip(members, ports, strict=True):
                secure = [f"--tls-{part}={file}" for part, file in (files or {}).items()]
                member.options = (f"--advertise={HOST}:{port}", *secure)
            replicas.restart(members)
            found(target := Target("rla", ports, files, [member.pid for member in members]))
            yield target, members


@contextmanager
def etcd_cluster(size=3, links=Links()):
    """Its target, and its processes. The leader comes first in both."""
    own = free_ports(2 * size)
    with (
        _folder(links) as (folder, files),
        delayed(own, links.delay) as ports,
        ExitStack() as stack,
    ):
        scheme, secure = "https" if files else "http", []
        for side in ("", "peer-") if files else ():
            secure += [
                f"--{side}cert-file={files['cert']}", f"--{side}key-file={files['key']}",
                f"--{side}trusted-ca-file={files['ca']}", f"--{side}client-cert-auth",
            ]  # fmt: skip
        inner, outer = ([f"{scheme}://{HOST}:{port}" for port in some] for some in (own, ports))
        cluster = ",".join(f"e{i}={outer[size + i]}" for i in range(size))
        servers = []
        for i in range(size):
            command = [
                "etcd", f"--name=e{i}", f"--data-dir={folder}/{i}", f"--initial-cluster={cluster}",
                f"--listen-client-urls={inner[i]}", f"--advertise-client-urls={outer[i]}",
                f"--listen-peer-urls={inner[size + i]}",
                f"--initial-advertise-peer-urls={outer[size + i]}", *secure,
            ]  # fmt: skip
            servers.append(
                stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            )
            stack.callback(servers[-1].kill)
        at = asyncio.run(_etcd_leader(ports[0], files))
        target = Target("etcd", ports[at:size] + ports[:at], files, [it.pid for it in servers])
        yield target, servers[at:] + servers[:at]


class EtcdClient(aetcd.Client):
    def __init__(self, port, files=None):
        options = {"grpc.enable_http_proxy": 0, "grpc.initial_reconnect_backoff_ms": 100}
        options["grpc.use_local_subchannel_pool"] = 1  # or clients would share one connection
        super().__init__(HOST, port, options=options)
        self._files = files

    async def connect(self):
        if self.channel or not self._files:
            return await super().connect()
        keys = grpc.ssl_channel_credentials(
            *(self._files[part].read_bytes() for part in ("ca", "key", "cert"))
        )

        def secure(target, options):
            return grpc.aio.secure_channel(target, keys, options=options)

        with mock.patch("aetcd.rpc.insecure_channel", secure):  # aetcd has no option for TLS
            return await super().connect()


async def _etcd_leader(port, files):
    async with asyncio.timeout(PATIENCE):
        while True:
            try:
                async with EtcdClient(port, files) as client:
                    if leader := (await client.status()).leader:
                        return int(leader.name[1:])
            except aetcd.ClientError:
                pass
            await asyncio.sleep(0.2)


def etcd_calls(client):
    """A write and a read of the n-th name."""

    def key(n):
        return b"name-%d" % (n % load.NAMES)

    def write(n):
        return client.put(key(n), load.value())

    async def read(n):
        assert await client.get(key(n))  # linearizable, by default

    return write, read
