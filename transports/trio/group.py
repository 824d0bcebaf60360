"""The paper's `propose` over TCP, on any lattice and any configuration."""

import os
import secrets
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager

import trio

from rla.core import InvalidValue, Lattice, Proposer, RlaError, StateCodec
from rla.core.cluster import Synced
from rla.core.codec.hints import ValueType
from rla.core.configuration import C
from rla.core.knowledge import S
from rla.core.machine.calls import in_seconds
from rla.core.machine.names import check_name
from rla.core.node.calls import Node
from rla.core.node.machine import NodeSetup, initial_knowledge, start_node
from rla.core.node.packing import packing_for
from rla.core.node.peers import Directory
from rla.transports.net.disk import Disk
from rla.transports.net.driver import TcpDriver
from rla.transports.storage.folder import Storage
from rla.transports.tls import TLS
from rla.transports.trio.background import background, open_listeners, plain_socket
from rla.transports.trio.caller import TrioCaller
from rla.transports.trio.loop import TrioLoop, name_service
from rla.transports.tuning import PRODUCTION


@asynccontextmanager
async def node(
    name: str,
    lattice: Lattice[S],
    configuration: C,
    *,
    addresses: Mapping[str, str],
    states: ValueType[S] | None = None,
    codec: StateCodec[S, C] | None = None,
    initial: S | None = None,
    data: str | os.PathLike[str] | None = None,
    tls: TLS | None = None,
    insecure: bool = False,
    listen: str | None = None,
    timeout: float | None = 10.0,
) -> AsyncIterator[Proposer[S, C]]:
    """Run one process for the length of the block. Give all the same `configuration` and `initial`.

    If `addresses` has its name it listens there, or at `listen`, and can be a replica; beyond
    loopback that needs `tls`, or else `insecure`. `states` is the type of the states of a lattice
    of your own, and `codec` is for states or configurations that are not storable. A proposal that
    gets no quorum within `timeout` seconds raises Unavailable.

    Without a `data` folder it forgets everything when it ends. If it was a replica, it must then
    never run under the same name again.
    """
    if not trio.lowlevel.in_trio_task():
        raise RlaError("a node needs trio: run it under trio.run")
    check_name(name)
    seconds, known = in_seconds(timeout), initial_knowledge(lattice, configuration, initial)
    packing, directory = packing_for(lattice, configuration, states, codec), Directory.of(addresses)
    if listen is not None and name not in addresses:
        raise InvalidValue(f"say in addresses= where others reach {name!r}, which is to listen")
    async with AsyncExitStack() as stack:
        listeners: list[trio.SocketListener] = []
        storage = None
        if address := listen or directory.address(name):
            listeners, _ = await open_listeners(
                address, stack, beyond_loopback=bool(tls or insecure)
            )
        if data is not None:
            storage = stack.enter_context(await trio.to_thread.run_sync(Storage, data))
        stored = await trio.to_thread.run_sync(list, storage.load()) if storage else []
        identity = storage.id if storage else secrets.token_hex(8)
        setup = NodeSetup(name, identity, packing, has_disk=storage is not None)
        started = start_node(setup, known, directory, stored, secrets.randbits(128))
        sockets = [plain_socket(listener, stack) for listener in listeners]
        nursery = await stack.enter_async_context(background())
        stores = trio.lowlevel.ParkingLot()
        disk = Disk(storage, PRODUCTION, stores.unpark) if storage else None
        driver = TcpDriver(TrioLoop(nursery), started, tls, disk=disk, names=name_service())
        stack.callback(driver.close)
        if disk:
            nursery.start_soon(_commit, disk, stores, driver.synced)
        for sock in sockets:
            driver.network.listen(sock)
        yield Node(TrioCaller(nursery, driver).submit, seconds)


@trio.lowlevel.enable_ki_protection
async def _commit(
    disk: Disk, stores: trio.lowlevel.ParkingLot, deliver: Callable[[Synced], None]
) -> None:
    """All that comes in during one sync goes into the next."""
    limiter = trio.CapacityLimiter(1)  # its own, so as not to wait for the program's pool
    while True:
        if not disk.waiting:
            await stores.park()
        synced = await trio.to_thread.run_sync(disk.commit, disk.take(), limiter=limiter)
        await trio.lowlevel.checkpoint_if_cancelled()
        deliver(synced)
