"""A cluster's replica over TCP, on threads of its own, for the length of a trio block."""

import os
import secrets
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from functools import partial
from typing import Any, Final, Literal

import trio

from rla.core import Custom, InvalidValue, StorageError
from rla.core.cluster import ReplicaState
from rla.core.cluster.admin.founding import Founding
from rla.core.cluster.admin.replacement import Replacement
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.object_type import Registry
from rla.core.cluster.replica.machine import (
    as_founder,
    disqualification_of,
    membership_of,
    start_replica,
)
from rla.core.cluster.replica.membership import Membership
from rla.core.machine.address import normal_address
from rla.transports import logs
from rla.transports.machine import MachineEffects, MachineEvent
from rla.transports.net.disk import Disk
from rla.transports.net.driver import TcpDriver
from rla.transports.net.health import Health
from rla.transports.net.host import ReplicaThreads
from rla.transports.net.network import Network
from rla.transports.net.poller import Poller
from rla.transports.storage.folder import Storage
from rla.transports.tls import TLS
from rla.transports.trio.background import background, open_listeners, plain_socket
from rla.transports.trio.client import open_client
from rla.transports.trio.loop import name_service
from rla.transports.tuning import PRODUCTION, Tuning

_REPLACING_TIMEOUT: Final = 10.0  # seconds, for each call

log = logs.logger("rla.replica")


@asynccontextmanager
async def serve(
    listen: str,
    data: str | os.PathLike[str],
    *,
    advertise: str | None = None,
    tls: TLS | None = None,
    insecure: bool = False,
    lattices: Iterable[Custom[Any]] = (),
) -> AsyncIterator["Replica"]:
    """Run a replica for the length of the block. It is blank until a cluster takes it in.

    `listen` is "host:port", with port 0 for any free one; `advertise` is where others reach it, if
    that differs. To listen beyond loopback it needs `tls`, or else `insecure`. If the disk fails,
    the block is cancelled and StorageError is raised.
    """
    async with open_replica(
        listen, data, advertise=advertise, tls=tls, insecure=insecure, lattices=lattices
    ) as replica:
        yield replica


@asynccontextmanager
async def open_replica(
    listen: str,
    data: str | os.PathLike[str],
    *,
    advertise: str | None = None,
    tls: TLS | None = None,
    insecure: bool = False,
    lattices: Iterable[Custom[Any]] = (),
    tuning: Tuning = PRODUCTION,
) -> AsyncIterator["Replica"]:
    """As `serve`, whose signature is public and so has no `tuning`."""
    advertise = advertise and normal_address(advertise)
    registry = Registry.of(lattices)  # refuses a wrong one before a data folder is made
    async with AsyncExitStack() as stack:
        listeners, bound = await open_listeners(
            listen, stack, beyond_loopback=bool(tls or insecure)
        )
        storage = stack.enter_context(await trio.to_thread.run_sync(Storage, data))
        started = await trio.to_thread.run_sync(_recover, storage, registry, advertise, tuning)
        sockets = [plain_socket(listener, stack) for listener in listeners]
        poller, disk = stack.enter_context(closing(Poller())), Disk(storage, tuning)
        driver = _ReplicaDriver(
            poller, started, tls, disk=disk, names=name_service(), tuning=tuning
        )
        stack.callback(driver.close)
        health = Health(driver, disk, tls)
        replica = Replica(driver, disk, health, storage, advertise or bound)
        log.info("replica %s listens at %s", storage.id, replica.address)
        _log_membership(membership_of(driver.state))
        _log_disqualification(driver.state)
        for sock in sockets:
            driver.network.listen(sock)
        nursery = await stack.enter_async_context(background())
        await nursery.start(_run, ReplicaThreads(poller, disk, driver.synced))
        yield replica


async def _run(host: ReplicaThreads, task_status: trio.TaskStatus[None]) -> None:
    """Until cancelled, and then until the threads have ended."""
    # Its own limiter: the thread is long-lived, and must not use up the program's pool.
    in_thread = partial(trio.to_thread.run_sync, limiter=trio.CapacityLimiter(1))
    async with background() as nursery:
        nursery.start_soon(in_thread, host.run)
        try:
            task_status.started()
            await trio.sleep_forever()
        finally:
            host.stop()


def _recover(
    storage: Storage, registry: Registry, advertise: str | None, tuning: Tuning
) -> tuple[ReplicaState, MachineEffects]:
    entropy = secrets.randbits(128)
    try:
        return start_replica(storage.id, storage.load(), entropy, registry, advertise, tuning.sizes)
    except InvalidValue as error:
        raise StorageError(
            f"the data folder holds an object that cannot be read: {error}"
        ) from error


class Replica:
    """A running replica, as `serve` gives it."""

    def __init__(
        self,
        driver: TcpDriver[ReplicaState],
        disk: Disk,
        health: Health,
        storage: Storage,
        address: str,
    ) -> None:
        self._driver, self._network, self._disk = driver, driver.network, disk
        self._health, self._storage, self._address = health, storage, address

    @property
    def _state(self) -> ReplicaState:
        return self._driver.state

    @property
    def id(self) -> str:
        """The identity that was born with its data folder."""
        return self._storage.id

    @property
    def address(self) -> str:
        """Where to reach it: what it advertises, or else where it listens."""
        return self._address

    @property
    def role(self) -> Literal["blank", "joining", "member", "removed"]:
        """Its place in a cluster, as far as it knows."""
        return membership_of(self._state).role


def parts_of(replica: Replica) -> tuple[ReplicaState, Network, Disk, Health]:
    """For metrics. A function, since a method would be part of the public surface."""
    return replica._state, replica._network, replica._disk, replica._health


async def take_part_in_founding(
    replica: Replica, founders: tuple[str, ...], tls: TLS | None, replaces_self: bool
) -> None:
    def view() -> ClusterView | None:
        return membership_of(replica._state).view

    def become_founder() -> None:
        replica._driver.state = as_founder(replica._state)

    replica._driver.loop.from_thread(become_founder)
    report = partial(log.warning, "%s")
    founding = Founding(founders, replica.id, replica.address, view, report, replaces_self)
    async with open_client((), tls, None) as client, background() as nursery:
        if replaces_self and replica.role in ("blank", "joining"):
            connect = partial(open_client, tls=tls, timeout=_REPLACING_TIMEOUT)
            nursery.start_soon(Replacement(founders, replica.id, connect, report).run)
        await founding.run(client)


async def responsive(replica: Replica) -> None:
    """Returns once the replica's loop has had a turn, and so never if it hangs."""
    token, turned = trio.lowlevel.current_trio_token(), trio.Event()

    def report() -> None:
        with suppress(trio.RunFinishedError):
            token.run_sync_soon(turned.set)

    replica._driver.loop.from_thread(report)
    await turned.wait()


class _ReplicaDriver(TcpDriver[ReplicaState]):
    def step(self, event: MachineEvent) -> None:
        before = self.state
        super().step(event)
        if membership_of(self.state).view is not membership_of(before).view:
            _log_membership(membership_of(self.state))
        if disqualification_of(self.state) is not disqualification_of(before):
            _log_disqualification(self.state)


def _log_disqualification(state: ReplicaState) -> None:
    if reason := disqualification_of(state):
        advice = "start it on an empty data folder, and use `rla member replace`"
        log.error("this replica counts for nothing, as %s: %s", reason, advice)


def _log_membership(membership: Membership) -> None:
    if membership.view is None:
        log.info("blank: in no cluster yet")
        return
    configuration, pending = membership.view.committed, len(membership.view.pending)
    members = ", ".join(member.address for member in configuration.listing())
    if membership.role == "removed":
        log.warning(
            "removed from cluster %s; pointing clients to %s", configuration.cluster, members
        )
    else:
        changes = f"; changes pending: {pending}" if pending else ""
        log.info(
            "%s in cluster %s, of %s%s", membership.role, configuration.cluster, members, changes
        )
