"""Drives a replica's state machine from trio, with its disk on another thread."""

import ipaddress
import os
import secrets
import socket
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import Any, Literal, assert_never

import trio

from rla.core import Custom, InvalidValue, StorageError
from rla.core.cluster import (
    ReplicaEffect,
    ReplicaEvent,
    ReplicaState,
    Send,
    SetTimer,
    Store,
    split_address,
)
from rla.core.cluster.protocol.address import join_address, normal_address
from rla.core.cluster.protocol.object_type import Registry
from rla.core.cluster.replica.machine import membership_of
from rla.core.cluster.replica.membership import Membership
from rla.transports import logs
from rla.transports.storage.folder import Storage
from rla.transports.tls import TLS
from rla.transports.trio.accepting import serve_listeners
from rla.transports.trio.background import background, run_timer
from rla.transports.trio.disk import Disk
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
    host, _ = split_address(listen)
    async with AsyncExitStack() as stack:
        listeners = await _listen(listen, stack, beyond_loopback=bool(tls) or insecure)
        address = advertise or join_address(host, listeners[0].socket.getsockname()[1])
        storage = stack.enter_context(await trio.to_thread.run_sync(Storage, data))
        state, effects = await trio.to_thread.run_sync(_recover, storage, lattices, advertise)
        nursery = await stack.enter_async_context(background())
        replica = Replica(nursery, state, storage, address, tls)
        log.info("replica %s listens at %s", storage.id, address)
        _log_membership(membership_of(state))
        replica._perform(effects)
        nursery.start_soon(serve_listeners, replica._network.accept, listeners)
        yield replica


def _recover(
    storage: Storage, lattices: Iterable[Custom[Any]], advertise: str | None
) -> tuple[ReplicaState, tuple[ReplicaEffect, ...]]:
    start = partial(ReplicaState.start, lattices=lattices, advertise=advertise)
    try:
        return start(storage.id, storage.load(), entropy=secrets.randbits(128))
    except InvalidValue as error:
        raise StorageError(
            f"the data folder holds an object that cannot be read: {error}"
        ) from error


async def _listen(
    address: str, stack: AsyncExitStack, *, beyond_loopback: bool
) -> list[trio.SocketListener]:
    host, port = split_address(address)
    try:
        found = await trio.socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        hosts = [str(entry[4][0]) for entry in found]
        if not (beyond_loopback or all(ipaddress.ip_address(ip).is_loopback for ip in hosts)):
            raise InvalidValue(
                f"anyone who can reach {address} could read and change the data: set up TLS, "
                "or, on a network that you trust, say so with --insecure (insecure=True)"
            )
        # With port 0 each of a name's addresses would get another port, so take only the first.
        listeners = await trio.open_tcp_listeners(port, host=host if port else hosts[0])
    except OSError as error:
        raise InvalidValue(f"cannot listen at {address}: {error.strerror or error}") from error
    for listener in listeners:
        stack.callback(listener.socket.close)
    return listeners


class Replica:
    """A running replica, as `serve` gives it."""

    def __init__(
        self,
        nursery: trio.Nursery,
        state: ReplicaState,
        storage: Storage,
        address: str,
        tls: TLS | None,
    ) -> None:
        self._nursery, self._state, self._storage, self._address = nursery, state, storage, address
        self._disk = Disk(storage, self._step)
        self._network = Network(nursery, self._step, tls, self._disk.is_behind)
        nursery.start_soon(self._disk.run)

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

    def _step(self, event: ReplicaEvent) -> None:
        view = membership_of(self._state).view
        self._state, effects = self._state.step(event)
        self._perform(effects)
        if membership_of(self._state).view is not view:
            _log_membership(membership_of(self._state))

    def _perform(self, effects: Iterable[ReplicaEffect]) -> None:
        for effect in effects:
            match effect:
                case Send():
                    self._network.send(effect)
                case Store():
                    self._disk.store(effect)
                case SetTimer():
                    self._nursery.start_soon(run_timer, effect, self._step)
                case _:
                    assert_never(effect)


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
