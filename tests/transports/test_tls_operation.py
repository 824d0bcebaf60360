"""TLS as it is run: with renewals, under an intermediate authority, and behind a forwarder."""

import os
import ssl
from contextlib import suppress
from datetime import datetime

import pytest
import trio
import trustme

from rla.adt import Register
from rla.core import Unavailable
from rla.transports.trio import TLS, connect
from tests.transports.certificates import AUTHORITY, issue, pems, write
from tests.transports.clients import every_connect  # noqa: F401
from tests.transports.forwarder import behind_forwarders
from tests.transports.loopback import dial, listen, site, until

NEXT = trustme.CA()
RENEWED = {"by": NEXT, "trusting": [NEXT]}


async def members(here, tls):
    async with connect(here.members, tls=tls) as client:
        return len(await client.members())


async def test_a_replica_takes_files_that_are_overwritten(tmp_path):
    tls = issue(tmp_path / "replica")
    old, new = issue(tmp_path / "old"), issue(tmp_path / "new", **RENEWED)
    async with site(tmp_path, 1, tls) as here, connect(here.members, tls=old) as connected:
        await connected.members()
        write(tmp_path / "replica", pems(**RENEWED))
        assert await members(here, new) == 1
        with pytest.raises(Unavailable, match="certificate"):
            await members(here, old)
        assert len(await connected.members()) == 1


async def test_a_running_client_takes_a_renewal_of_its_expired_certificate(connect, tmp_path):
    tls = issue(tmp_path / "app", not_before=datetime(2001, 1, 1), not_after=datetime(2002, 1, 1))
    async with (
        site(tmp_path, 1, issue(tmp_path / "replica")) as here,
        connect(here.members, tls=tls) as client,
    ):
        with pytest.raises(Unavailable, match=r"not accept this side's certificate.*expired"):
            await client.members()
        write(tmp_path / "app", pems())
        found = ()
        while not found:  # calls fail at once until the client has dialled again
            with suppress(Unavailable):
                found = await client.members()
        assert len(found) == 1


async def test_links_that_are_swapped_are_followed_from_where_the_program_began(
    tmp_path, monkeypatch
):
    write(tmp_path / "..first", pems())
    (tmp_path / "..data").symlink_to("..first")
    for part in ("ca", "cert", "key"):
        (tmp_path / part).symlink_to(f"..data/{part}")
    monkeypatch.chdir(tmp_path)
    tls = TLS(ca="ca", cert="cert", key="key")
    monkeypatch.chdir(tmp_path / "..first")
    async with site(tmp_path, 1, tls) as here:
        write(tmp_path / "..second", pems(**RENEWED))
        (tmp_path / "..next").symlink_to("..second")
        os.replace(tmp_path / "..next", tmp_path / "..data")
        assert await members(here, issue(tmp_path / "app", **RENEWED)) == 1


def replace(file, data):
    """In one step, or the replica's thread may find the file empty, and log that as well."""
    file.with_suffix(".new").write_bytes(data)
    file.with_suffix(".new").replace(file)


DAMAGE = {
    "half an authority": lambda path: replace(path / "ca", pems()["ca"][:300]),
    "an empty certificate": lambda path: replace(path / "cert", b""),
    "another's key": lambda path: replace(path / "key", pems()["key"]),
    "no key": lambda path: (path / "key").unlink(),
}


@pytest.mark.parametrize("damage", DAMAGE)
async def test_unusable_files_leave_the_last_good_set_and_one_line(tmp_path, caplog, damage):
    app = issue(tmp_path / "app")
    async with site(tmp_path, 1, issue(tmp_path / "replica")) as here:
        DAMAGE[damage](tmp_path / "replica")
        assert [await members(here, app) for _ in range(2)] == [1, 1]
        assert caplog.text.count("keeping the last good TLS files: cannot load") == 1
        write(tmp_path / "replica", pems(**RENEWED))
        assert await members(here, issue(tmp_path / "app", **RENEWED)) == 1


async def test_an_intermediate_authority_admits_only_its_own(tmp_path):
    ours, sibling = AUTHORITY.create_child_ca(), AUTHORITY.create_child_ca()
    tls = issue(tmp_path / "ours", by=ours, trusting=[ours])
    async with site(tmp_path, 1, tls) as here:
        assert await members(here, tls) == 1
        for other in (sibling, AUTHORITY):
            with pytest.raises(Unavailable, match="does not accept this side's certificate"):
                await members(here, issue(tmp_path / "app", by=other, trusting=[ours]))
        impostor = await here.start(tls=issue(tmp_path / "impostor", by=sibling, trusting=[ours]))
        async with connect([impostor], tls=tls) as client:
            with pytest.raises(Unavailable, match="the peer's certificate is not accepted"):
                await client.members()


async def test_a_call_waits_for_the_backend_of_a_forwarder(connect, tmp_path):
    tls = issue(tmp_path / "tls")
    async with site(tmp_path) as here:
        (forwarder,) = await behind_forwarders(here, 1, tls)
        async with connect([forwarder.address], tls=tls) as client:
            await client.init([forwarder.address])
            await Register(client, "r", str).write("kept")
        await here.stop(forwarder.backend)

        async def restart(after):
            await until(lambda: forwarder.connections >= after)
            await here.start(forwarder.backend, advertise=forwarder.address, tls=tls)

        here.nursery.start_soon(restart, forwarder.connections + 3)
        async with connect([forwarder.address], tls=tls) as client:
            assert await Register(client, "r", str).read() == "kept"


@pytest.mark.parametrize("when", ["at once", "after reading", "with an alert", "after a handshake"])
async def test_no_hang_up_is_a_refusal(connect, tmp_path, when):
    paths = write(tmp_path / "tls", pems())
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(paths["cert"], paths["key"])

    async def hang_up(stream):
        with suppress(trio.BrokenResourceError):
            if when == "after a handshake":
                await trio.SSLStream(stream, context, server_side=True).do_handshake()
            elif when != "at once":
                await stream.receive_some()
            if when == "with an alert":
                await stream.send_all(b"\x15\x03\x03\x00\x02\x02\x50")  # fatal: internal error

    async with site(tmp_path) as here:
        await listen(here.nursery, address := here.ports.take(), hang_up)
        async with connect([address], tls=TLS(**paths), timeout=0.25) as client:
            with pytest.raises(Unavailable, match="timed out"):
                await client.members()


async def test_a_health_check_that_only_connects_is_not_counted_as_refused(tmp_path):
    async with site(tmp_path) as here:
        address = await here.start(tls=issue(tmp_path / "tls"))
        async with dial(address) as check:
            await check.stream.send_eof()
            async for _ in check.stream:
                pass
        assert here.replicas[address]._network.refused == 0
