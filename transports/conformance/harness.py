"""How the checks start and stop a transport's replicas and clients."""

from collections.abc import Awaitable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from typing import Protocol

from rla.transports.client import Client


class Harness(Protocol):
    """How the checks run a transport's replicas, clients and tasks."""

    async def start_replica(self) -> str:
        """Start a replica on an empty disk, and give its "host:port" once it can be reached."""
        ...

    async def stop_replica(self, address: str, /) -> None:
        """Stop a running replica as abruptly as can be: what is not yet on disk should be lost."""
        ...

    async def restart_replica(self, address: str, /) -> None:
        """Start a stopped replica again, at its address and on its disk."""
        ...

    def connect(
        self, addresses: Sequence[str], /, *, timeout: float | None
    ) -> AbstractAsyncContextManager[Client]:
        """A new client, with these arguments for `ClientState.start`."""
        ...

    async def gather(self, *work: Awaitable[object]) -> object:
        """Run all of `work` at once, until all are done or one raises."""
        ...

    async def cancel_after(self, seconds: float, work: Awaitable[object], /) -> None:
        """Run `work`. If it is not done after `seconds`, cancel it and return."""
        ...

    async def sleep(self, seconds: float, /) -> None:
        """Wait, on the clock that the transport's timers use."""
        ...


class Testbed:
    """The replicas and clients of one check."""

    def __init__(self, harness: Harness, patience: float) -> None:
        self.harness, self.patience = harness, patience
        self.running: list[str] = []
        self.clients = AsyncExitStack()

    async def blank(self, count: int) -> list[str]:
        for _ in range(count):
            self.running.append(await self.harness.start_replica())
        return self.running[-count:]

    async def cluster(self, count: int) -> list[str]:
        addresses = await self.blank(count)
        async with self.harness.connect(addresses, timeout=None) as founder:
            await founder.init(addresses)
        return addresses

    async def client(self, *seeds: str, timeout: float | None = None) -> Client:
        return await self.clients.enter_async_context(self.harness.connect(seeds, timeout=timeout))

    async def stop(self, *addresses: str) -> None:
        for address in addresses:
            self.running.remove(address)
            await self.harness.stop_replica(address)

    async def restart(self, address: str) -> None:
        await self.harness.restart_replica(address)
        self.running.append(address)

    async def is_done_within(self, seconds: float, work: Awaitable[object]) -> bool:
        is_done = False

        async def attempt() -> None:
            nonlocal is_done
            await work
            is_done = True

        await self.harness.cancel_after(seconds, attempt())
        return is_done
