"""Mutual TLS, what each mistake with it is reported as, and the refusal to listen without it."""

import socket
import ssl
from datetime import datetime
from itertools import count

import pytest
import trio
import trustme
from cryptography.hazmat.primitives import serialization

from rla.adt import Register
from rla.core import InvalidValue, MembershipError, Unavailable
from rla.core.cluster.protocol.messages import Hello
from rla.transports.trio import TLS, connect, serve
from tests.transports.clients import every_connect  # noqa: F401
from tests.transports.loopback import Peer, dial, site, until

OURS, THEIRS = trustme.CA(), trustme.CA()


@pytest.fixture
def files(tmp_path):
    numbers = count()

    def issue(host="127.0.0.1", *, by=OURS, trusting=OURS, **options):
        leaf, number = by.issue_cert(host, **options), next(numbers)
        pems = {
            "ca": trusting.cert_pem,
            "cert": leaf.cert_chain_pems[0],
            "key": leaf.private_key_pem,
        }
        for part, pem in pems.items():
            pem.write_to_path(tmp_path / f"{part}{number}.pem")
        return {part: tmp_path / f"{part}{number}.pem" for part in pems}

    return issue


async def test_a_cluster_serves_and_changes_over_mutual_tls(connect, tmp_path, files):
    tls, text = TLS(**files()), "more than a frame " * 70_000
    async with site(tmp_path, 3, tls) as here:
        async with connect(here.members[:1], tls=TLS(**files("an-app"))) as client:
            await Register(client, "r", str).write(text)
            new = await here.start(tls=tls)
            await client.reconfigure(add=[new], remove=here.members)
        await until(lambda: {here.replicas[old].role for old in here.members} == {"removed"})
        await here.stop(*here.members)
        async with connect([new], tls=tls) as client:
            assert await Register(client, "r", str).read() == text


EXPIRED = {"not_before": datetime(2001, 1, 1), "not_after": datetime(2002, 1, 1)}
MISTAKES = {  # the replica's certificate, the client's, what the client says, what the replica logs
    "replica of another authority": ({"by": THEIRS}, {}, "TLS.*certificate.*issuer", ""),
    "replica for another host": ({"host": "elsewhere"}, {}, "TLS.*not valid for '127.0.0.1'", ""),
    "replica expired": (EXPIRED, {}, "TLS.*expired", ""),
    "client of another authority": ({}, {"by": THEIRS}, "TLS.*(certificate|unknown ca)", "issuer"),
    "client expired": ({}, EXPIRED, "TLS.*certificate", "expired"),
    "plain client": ({}, None, "requires TLS", "requires TLS"),
    "plain replica": (None, {}, "TLS: the replica does not use it", "speaks TLS"),
}


@pytest.mark.parametrize("case", MISTAKES)
async def test_a_mistake_is_refused_with_its_cause(connect, tmp_path, files, caplog, case):
    *sides, said, logged = MISTAKES[case]
    replicas, clients = (None if side is None else TLS(**files(**side)) for side in sides)
    async with site(tmp_path) as here:
        address = await here.start(tls=replicas)
        async with connect([address], tls=clients) as client:
            with pytest.raises(MembershipError, match=f"{address}.*{said}"):
                await client.init([address])
        async with connect([address], tls=clients, timeout=None) as client:
            with pytest.raises(Unavailable, match=f"{address}.*{said}"):  # not after a timeout
                await Register(client, "r", str).read()
        await until(lambda: logged in caplog.text)
        assert here.replicas[address].role == "blank"


async def test_a_client_with_no_certificate_gets_no_answer(tmp_path, files, caplog):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    OURS.configure_trust(context)
    async with site(tmp_path, 1, TLS(**files())) as here, dial(here.members[0]) as plain:
        peer = Peer(trio.SSLStream(plain.stream, context, server_hostname="127.0.0.1"))
        with pytest.raises(trio.BrokenResourceError):
            await peer.ask(Hello(1, None))
        await until(lambda: "did not return a certificate" in caplog.text)


async def test_a_stalled_handshake_holds_up_nobody(tmp_path, files):
    tls = TLS(**files())
    async with site(tmp_path, 1, tls) as here, dial(here.members[0]) as stalled:
        await stalled.send(b"\x16\x03")
        async with connect(here.members, tls=tls) as client:
            assert len(await client.members()) == 1


@pytest.mark.parametrize("part", ["ca", "cert", "key"])
def test_an_unusable_file_is_named(files, part):
    paths = files()
    paths[part].write_text("not a certificate")
    with pytest.raises(InvalidValue, match=f"cannot load.*{paths[part].name}"):
        TLS(**paths)
    paths[part].unlink()
    with pytest.raises(InvalidValue, match=f"{paths[part].name}.*No such file"):
        TLS(**paths)


def test_the_key_of_another_certificate_is_refused(files):
    with pytest.raises(InvalidValue, match="mismatch"):
        TLS(**files() | {"key": files()["key"]})


def test_an_encrypted_key_is_refused_without_a_prompt(files):
    paths = files()
    key = serialization.load_pem_private_key(paths["key"].read_bytes(), None)
    locked = serialization.BestAvailableEncryption(b"passphrase")
    pem = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, locked)
    paths["key"].write_bytes(pem)
    with pytest.raises(InvalidValue, match="is encrypted"):
        TLS(**paths)


class WouldListen(Exception):
    pass


@pytest.fixture
def no_sockets(monkeypatch):
    """Nothing is looked up or bound, even if the check under test is broken."""

    async def resolve(host, port, **_):
        hosts = ["127.0.0.1", "192.0.2.1"] if host == "two-faced" else [host]
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (ip, port)) for ip in hosts]

    async def bind(*_, **__):
        raise WouldListen

    monkeypatch.setattr(trio.socket, "getaddrinfo", resolve)
    monkeypatch.setattr(trio, "open_tcp_listeners", bind)


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "192.0.2.1", "two-faced"])
async def test_listening_beyond_loopback_needs_tls_or_consent(tmp_path, files, no_sockets, host):
    with pytest.raises(InvalidValue, match=r"TLS.*--insecure"):
        async with serve(f"{host}:7401", tmp_path / "data"):
            pass
    assert not (tmp_path / "data").exists()
    for consent in ({"insecure": True}, {"tls": TLS(**files())}):
        with pytest.raises(WouldListen):
            async with serve(f"{host}:7401", tmp_path / "data", **consent):
                pass
