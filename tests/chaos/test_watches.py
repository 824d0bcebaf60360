"""The comparison of a watch with a read, on made-up values that pass and that fail."""

import pytest
import trio

from rla.adt.map import Changes
from tests.chaos.tally import Tally
from tests.chaos.watches import Watch, copying


@pytest.mark.parametrize(
    ("deleted", "broken"), [({"a"}, []), (set(), ["a watch did not catch up"])]
)
async def test_a_change_feed_must_catch_up_with_a_read(deleted, broken, autojump_clock):
    async def read():
        return {"b": 2}

    send, feed = trio.open_memory_channel(1)
    watch, tally = Watch("the feed", copying(feed), read), Tally()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(watch.follow, tally.counts)
        nursery.start_soon(watch.compare, tally)
        await send.send(Changes({"a": 1}, set()))
        await trio.sleep(5)
        await send.send(Changes({"b": 2}, deleted))
        while not tally.counts["watches compared"]:
            await trio.sleep(1)
        nursery.cancel_scope.cancel()
    assert [violation.promise for violation in tally.violations] == broken
