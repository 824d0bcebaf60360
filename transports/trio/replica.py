"""A cluster's replica over TCP, with its disk on another thread."""

import os
import secrets
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import Any, Literal

import trio

from rla.core import Custom, InvalidValue, StorageError
from rla.core.cluster import ReplicaState
from rla.core.cluster.protocol.address import normal_address
from rla.core.cluster.protocol.object_type import Registry
from rla.core.cluster.replica.machine import disqualification_of, membership_of
from rla.core.cluster.replica.membership import Membership
from rla.transports import logs
from rla.transports.machine import MachineEffects, MachineEvent
from rla.transports.storage.folder import Storage
from rla.transports.tls import TLS
from rla.transports.trio.accepting import serve_listeners
from rla.transports.trio.background import background, open_listeners
from rla.transports.trio.disk import Disk
from rla.transports.trio.driver import TrioDriver
from rla.transports.trio.network import Network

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
    advertise, lattices = advertise and normal_address(advertise), tuple(lattices)
    Registry.of(lattices)  # refuse a wrong one before a data folder is made
    async with AsyncExitStack() as stack:
        listeners, bound = await open_listeners(
            listen, stack, beyond_loopback=bool(tls or insecure)
        )
        storage = stack.enter_context(await trio.to_thread.run_sync(Storage, data))
        started = await trio.to_thread.run_sync(_recover, storage, lattices, advertise)
        nursery = await stack.enter_async_context(background())
        replica = Replica(nursery, started, tls, storage)
        replica._storage, replica._address = storage, advertise or bound
        log.info("replica %s listens at %s", storage.id, replica.address)
        _log_membership(membership_of(replica._state))
        _log_disqualification(replica._state)
        nursery.start_soon(serve_listeners, replica._network.accept, listeners)
        yield replica


def _recover(
    storage: Storage, lattices: Iterable[Custom[Any]], advertise: str | None
) -> tuple[ReplicaState, MachineEffects]:
    start = partial(ReplicaState.start, lattices=lattices, advertise=advertise)
    try:
        return start(storage.id, storage.load(), entropy=secrets.randbits(128))
    except InvalidValue as error:
        raise StorageError(
            f"the data folder holds an object that cannot be read: {error}"
        ) from error


class Replica(TrioDriver[ReplicaState]):
    """A running replica, as `serve` gives it."""

    _storage: Storage
    _address: str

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

    def _step(self, event: MachineEvent) -> None:
        before = self._state
        super()._step(event)
        if membership_of(self._state).view is not membership_of(before).view:
            _log_membership(membership_of(self._state))
        if disqualification_of(self._state) is not disqualification_of(before):
            _log_disqualification(self._state)


def parts_of(replica: Replica) -> tuple[ReplicaState, Network, Disk]:
    """For metrics. A function, since a method would be part of the public surface."""
    return replica._state, replica._network, replica._disk


def _log_disqualification(state: ReplicaState) -> None:
    if reason := disqualification_of(state):
        advice = "start it on an empty data folder, and use `rla member replace`"
        log.error("this replica counts for nothing, as %s: %s", reason, advice)


def _log_membership(membership: Membership) -> None:
    if membership.view is None:
        log.info("blank: waiting for `rla init` or `rla member add`")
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
