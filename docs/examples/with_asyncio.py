"""The same handles under asyncio.

python with_asyncio.py HOST:PORT...
"""

import asyncio
import sys

from rla.adt import AbortFlag, GrowSet
from rla.transports.asyncio import connect


async def main(addresses: list[str]) -> None:
    async with connect(addresses) as client:
        seen = GrowSet(client, "asyncio/seen", int)
        await asyncio.gather(*(seen.add(number) for number in range(100)))  # sent as one batch
        print("seen:", len(await seen.read()))

        try:
            async with asyncio.timeout(0.1):
                await AbortFlag(client, "asyncio/stop").wait()
        except TimeoutError:
            print("nobody asked us to stop")


asyncio.run(main(sys.argv[1:]))
