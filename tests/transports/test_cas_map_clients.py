"""A `CASMap` through each kind of client, on real sockets and disks."""

import pytest
import trio

from rla.adt import CASMap, Entry
from rla.core import Conflict
from tests.transports.clients import connect_with, every_client
from tests.transports.loopback import PATIENCE
from tests.transports.threaded_cluster import cluster_for_the_module  # noqa: F401


@every_client
async def test_keys_are_changed_listed_followed_and_expired(addresses, client_kind):
    connect = connect_with(client_kind)
    async with connect(addresses) as first, connect(addresses) as second:
        mine = CASMap(first.with_timeout(PATIENCE), client_kind, str, int)
        theirs = CASMap(second, client_kind, str, int)
        with trio.fail_after(PATIENCE):
            version = await mine.set("a/1", 1, if_version=0)
            with pytest.raises(Conflict):
                await theirs.set("a/1", 2, if_version=0)
            async with trio.open_nursery() as nursery:
                for kv in [mine, theirs] * 3:
                    nursery.start_soon(kv.update, "total", lambda total: (total or 0) + 1)
            assert await mine.get("total") == 6
            assert await theirs.entries("a/") == {"a/1": Entry(1, version)}

            changes, entries = theirs.changes("a/"), theirs.watch("a/1")
            assert (await anext(changes)).set == {"a/1": 1}
            assert await anext(entries) == Entry(1, version)
            assert await mine.touch("a/1", 0.01, if_version=version)
            assert (await anext(changes)).deleted == {"a/1"}
            assert await anext(entries) is None
