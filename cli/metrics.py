"""A replica's Prometheus metrics and its health checks, over plain HTTP.

Each answer waits for a turn of the replica's own loop, so a replica that hangs fails them all.
"""

from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from http import HTTPStatus
from typing import Final

import trio
from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, SummaryMetricFamily
from prometheus_client.registry import Collector

from rla.core.cluster.protocol.configuration import replicas_at
from rla.core.cluster.replica.machine import (
    disqualification_of,
    hears_quorums,
    lagging_of,
    ledger_of,
    membership_of,
    objects_of,
)
from rla.core.cluster.replica.membership import Membership
from rla.transports import logs
from rla.transports.trio.accepting import serve_listeners
from rla.transports.trio.background import background, open_listeners
from rla.transports.trio.replica import Replica, parts_of, responsive

_REQUEST_BYTES: Final = 16384
_REQUEST_SECONDS: Final = 5.0
_TEXT: Final = "text/plain; version=0.0.4; charset=utf-8"

log = logs.logger("rla.metrics")


class _Readings(Collector):
    def __init__(self, replica: Replica) -> None:
        self._replica = replica

    def collect(self) -> Iterator[Metric]:
        replica = self._replica
        state, network, disk, health = parts_of(replica)
        view, objects = membership_of(state).view, objects_of(state)
        roles = GaugeMetricFamily("rla_role", "1 for the replica's role.", labels=["role"])
        for role in ("blank", "joining", "member", "removed"):
            roles.add_metric([role], role == replica.role)
        yield roles
        identity = GaugeMetricFamily("rla_replica_info", "Who it is.", labels=["id", "cluster"])
        identity.add_metric([replica.id, view.committed.cluster if view else ""], 1)
        yield identity
        waiting = GaugeMetricFamily(
            "rla_reclaiming_waits_for", "1 if that member holds up reclaiming.", labels=["member"]
        )
        lagging = lagging_of(state)
        for member in view.replicas if view else ():
            waiting.add_metric([member], member in lagging)
        yield waiting
        for name, help, value in (
            ("members", "Members of the cluster.", len(view.committed.members) if view else 0),
            ("pending_changes", "Reconfigurations under way.", len(view.pending) if view else 0),
            ("objects", "Objects held.", objects.count),
            (
                "tombstones",
                "Deletions whose space is yet to come back.",
                len(ledger_of(state).garbage),
            ),
            ("epoch", "Rises while space is being reclaimed.", objects.epoch),
            ("disqualified", "1 if rolled back or copied.", bool(disqualification_of(state))),
            ("stalled", "1 while a write to disk hangs.", disk.is_stalled),
            ("connections", "Open connections from clients and replicas.", network.accepted),
        ):
            yield GaugeMetricFamily(f"rla_{name}", help, value)
        if validity := health.validity:
            yield GaugeMetricFamily(
                "rla_certificate_expiry_timestamp_seconds",
                "When its certificate, or that one's authority, expires.",
                validity.ends.timestamp(),
            )
        for name, help, value in (
            ("messages_received", "Messages received.", network.messages_received),
            ("received_bytes", "Bytes received.", network.bytes_received),
            ("sent_bytes", "Bytes sent.", network.bytes_sent),
            ("connections_refused", "Connections closed for a fault of theirs.", network.refused),
        ):
            yield CounterMetricFamily(f"rla_{name}", help, value)
        yield SummaryMetricFamily(
            "rla_sync_seconds", "Group commits to disk.", disk.syncs, disk.sync_seconds
        )


@asynccontextmanager
async def serve_metrics(replica: Replica, address: str) -> AsyncIterator[str]:
    """Serve /metrics and the checks for the length of the block. Gives the bound address."""
    registry = CollectorRegistry()
    registry.register(_Readings(replica))
    ProcessCollector(registry=registry)
    async with AsyncExitStack() as stack:
        listeners, address = await open_listeners(
            address, stack, beyond_loopback=True, purpose="serve metrics"
        )
        nursery = await stack.enter_async_context(background())
        nursery.start_soon(serve_listeners, partial(_answer, replica, registry), listeners)
        log.info("metrics at http://%s/metrics, open to all who can reach it", address)
        yield address


async def _answer(replica: Replica, registry: CollectorRegistry, stream: trio.SocketStream) -> None:
    with trio.move_on_after(_REQUEST_SECONDS), suppress(trio.BrokenResourceError):
        request = b""
        while b"\n\n" not in request.replace(b"\r", b""):
            received = await stream.receive_some()
            if not received or len(request) > _REQUEST_BYTES:
                return
            request += received
        await responsive(replica)
        method, _, rest = request.partition(b" ")
        match method, rest.partition(b" ")[0].partition(b"?")[0]:
            case b"GET" | b"HEAD", b"/metrics":
                status, body = HTTPStatus.OK, generate_latest(registry)
            case b"GET" | b"HEAD", (b"/live" | b"/ready" | b"/health") as path:
                passes, reason = _check(replica, path)
                status = HTTPStatus.OK if passes else HTTPStatus.SERVICE_UNAVAILABLE
                body = f"{reason}\n".encode()
            case _:
                status, body = HTTPStatus.NOT_FOUND, b"try GET /metrics, /live, /ready or /health\n"
        head = (
            f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Type: {_TEXT}\r\n"
            f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
        )
        await stream.send_all(head.encode() + (b"" if method == b"HEAD" else body))


def _check(replica: Replica, path: bytes) -> tuple[bool, str]:
    """Liveness asks only whether the replica runs, since a restart would mend nothing else."""
    state, _, _, health = parts_of(replica)
    role = "disqualified" if disqualification_of(state) else replica.role
    if path == b"/live" or role not in ("member", "joining"):
        return path == b"/live", role
    if ailment := health.ailment:
        return False, ailment.name
    if path == b"/health":
        return True, role
    if not hears_quorums(state):
        return False, "no quorum"
    return not _hides_a_gap(membership_of(state)), role


def _hides_a_gap(membership: Membership) -> bool:
    """Whether a replica that is joining may stand where a member is missing. If it were ready, an
    update would go on to stop a second member."""
    view = membership.view
    if view is None or membership.role != "joining":
        return False
    address = view.target.directory.get(membership.id)
    return address is None or len(replicas_at(view, address)) > 1
