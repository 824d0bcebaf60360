"""Runs the conformance suite on the transport in `asyncio_transport.py`."""

import asyncio
import tempfile
from collections.abc import Awaitable, Sequence
from contextlib import AbstractAsyncContextManager, suppress
from pathlib import Path

from asyncio_transport import connect, serve

from rla.transports import Client
from rla.transports.conformance import CHECKS, check_transport


class StreamHarness:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.disks: dict[str, tuple[int, Path]] = {}
        self.running: dict[str, asyncio.Task[None]] = {}

    async def start_replica(self) -> str:
        return await self.start(0, Path(tempfile.mkdtemp(dir=self.root)))

    async def restart_replica(self, address: str) -> None:
        await self.start(*self.disks[address])

    async def start(self, port: int, folder: Path) -> str:
        listening: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        task = asyncio.create_task(serve(port, folder, listening.set_result))
        either: list[asyncio.Future[int] | asyncio.Task[None]] = [listening, task]
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if task.done():
            task.result()  # raises why it could not start
        address = f"127.0.0.1:{listening.result()}"
        self.disks[address], self.running[address] = (listening.result(), folder), task
        return address

    async def stop_replica(self, address: str) -> None:
        task = self.running.pop(address)
        task.cancel()
        await asyncio.wait([task])
        with suppress(asyncio.CancelledError):
            task.result()

    def connect(
        self, addresses: Sequence[str], *, timeout: float | None
    ) -> AbstractAsyncContextManager[Client]:
        return connect(addresses, timeout=timeout)

    async def gather(self, *work: Awaitable[object]) -> None:
        await asyncio.gather(*work)

    async def cancel_after(self, seconds: float, work: Awaitable[object]) -> None:
        scope = asyncio.timeout(seconds)
        try:
            async with scope:
                await work
        except TimeoutError:
            if not scope.expired():  # Unavailable is a TimeoutError too
                raise

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)


async def main() -> None:
    with tempfile.TemporaryDirectory() as root:
        for check in CHECKS:
            await check_transport(StreamHarness(Path(root)), [check])
            print("passed:", check)


if __name__ == "__main__":
    asyncio.run(main())
