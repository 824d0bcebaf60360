import datetime
import ssl
import stat
import subprocess
import sys

import pytest
import trustme
from cryptography import x509

from rla.transports.trio import TLS


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def actions(rla, *arguments):
    return {each["name"]: each["action"] for each in rla.json("certs", *arguments)["certificates"]}


def handshake(folder, client, server, host):
    """Under the strict rules that Python 3.13 and other programs apply."""
    ends, pipes = [], (ssl.MemoryBIO(), ssl.MemoryBIO())
    for side, name in (ssl.PROTOCOL_TLS_CLIENT, client), (ssl.PROTOCOL_TLS_SERVER, server):
        context = ssl.SSLContext(side)
        context.verify_mode, context.verify_flags = ssl.CERT_REQUIRED, ssl.VERIFY_X509_STRICT
        context.load_verify_locations(folder / "ca.pem")
        context.load_cert_chain(folder / f"{name}.pem", folder / f"{name}.key")
        ends.append(context.wrap_bio(*pipes, bool(ends), None if ends else host))
        pipes = pipes[::-1]
    with pytest.raises(ssl.SSLWantReadError):
        ends[0].do_handshake()
    with pytest.raises(ssl.SSLWantReadError):
        ends[1].do_handshake()
    for end in ends:
        end.do_handshake()
    return ends[1].getpeercert()["subject"]


def test_one_command_is_enough_for_a_cluster(rla, threaded, tmp_path):
    rla.ok("certs", folder := tmp_path / "new" / "tls", "127.0.0.1")
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()}
    kinds = (".pem", 0o644), (".key", 0o600)
    assert modes == {n + end: mode for n in ("ca", "client", "127.0.0.1") for end, mode in kinds}
    tls = TLS(ca=folder / "ca.pem", cert=folder / "127.0.0.1.pem", key=folder / "127.0.0.1.key")
    addresses = [threaded.start(tls=tls) for _ in range(2)]
    files = {"ca": "ca.pem", "cert": "client.pem", "key": "client.key"}
    options = [f"--tls-{part}={folder / file}" for part, file in files.items()]
    assert len(rla.json("init", *addresses, *options)["members"]) == 2


@pytest.mark.parametrize(
    ("given", "host"),
    [
        ("DB1.example.com.:7401", "db1.example.com"),
        ("10.0.0.1:7401,10.0.0.1", "10.0.0.1"),
        ("::1", "::1"),
        ("[::1]:7401", "::1"),
        ("rla_1", "rla_1"),
        (long := f"{'a' * 60}.{'b' * 60}", long),
    ],
)
def test_a_certificate_names_its_host_and_no_other(rla, tmp_path, given, host):
    assert list(actions(rla, tmp_path, given)) == ["ca", "client", host]
    assert handshake(tmp_path, "client", host, host) != handshake(tmp_path, host, host, host)
    for server, dialled in (host, "other.example.com"), ("client", "client"):
        with pytest.raises(ssl.SSLCertVerificationError):
            handshake(tmp_path, "client", server, dialled)


def test_hosts_are_added_and_renewed_and_no_key_changes(rla, tmp_path):
    rla.ok("certs", tmp_path, "a", "--days", 2)
    before = contents(tmp_path)
    kept = {"ca": "kept", "client": "kept", "a": "kept"}
    assert actions(rla, tmp_path, "a", "b") == kept | {"b": "made"}
    assert before.items() <= (before := contents(tmp_path)).items()
    assert handshake(tmp_path, "a", "b", "b")

    renewed = actions(rla, tmp_path, "a", "--renew", "--days", 10**9)
    assert renewed == {"ca": "kept", "a": "renewed"}
    after = contents(tmp_path)
    assert {name for name in after if after[name] != before[name]} == {"a.pem"}
    ends = [
        x509.load_pem_x509_certificate(after[n]).not_valid_after_utc for n in ("a.pem", "ca.pem")
    ]
    assert ends[0] == ends[1]
    assert handshake(tmp_path, "b", "a", "a")

    everyone = dict.fromkeys(["a", "b", "client"], "renewed")
    assert actions(rla, tmp_path, "--renew") == {"ca": "kept"} | everyone
    assert handshake(tmp_path, "client", "b", "b")


def test_a_slip_makes_no_second_authority_and_no_stray_certificate(rla, tmp_path, monkeypatch):
    rla.ok("certs", tmp_path, "a")
    before = contents(tmp_path)
    monkeypatch.chdir(tmp_path)
    assert "no tsl/ca.pem" in rla.fails(2, "certs", "tsl", "a", "--renew")
    assert "no b.pem" in rla.fails(2, "certs", ".", "a", "b", "--renew")
    assert "at least one host" in rla.fails(2, "certs", ".", "", "--renew")
    assert "name a folder" in rla.fails(2, "certs", "10.0.0.1", "10.0.0.2")
    assert contents(tmp_path) == before


@pytest.mark.parametrize("lost", ["ca.pem", "client.pem", "a.pem"])
def test_an_interrupted_run_can_be_repeated(rla, tmp_path, lost):
    rla.ok("certs", tmp_path, "a")
    (tmp_path / lost).rename(tmp_path / f"{lost}.partial")
    assert actions(rla, tmp_path, "a")[lost.removesuffix(".pem")] == "made"
    assert len(contents(tmp_path)) == 6 and handshake(tmp_path, "client", "a", "a")


@pytest.mark.parametrize("kind", trustme.KeyType)
def test_an_authority_from_elsewhere_is_used_even_beside_an_old_one(rla, tmp_path, kind):
    own = trustme.CA(key_type=kind)
    (tmp_path / "ca.pem").write_bytes(trustme.CA().cert_pem.bytes() + own.cert_pem.bytes())
    own.private_key_pem.write_to_path(tmp_path / "ca.key")
    assert actions(rla, tmp_path, "a")["ca"] == "kept"
    assert handshake(tmp_path, "client", "a", "a")


def put_foreign(folder, **options):
    leaf = trustme.CA().issue_cert("a", **options)
    leaf.cert_chain_pems[0].write_to_path(folder / "a.pem")
    leaf.private_key_pem.write_to_path(folder / "a.key")


def put_expired(folder):
    own = trustme.CA.from_pem((folder / "ca.pem").read_bytes(), (folder / "ca.key").read_bytes())
    leaf = own.issue_cert("a", not_after=datetime.datetime(2001, 2, 3))
    leaf.cert_chain_pems[0].write_to_path(folder / "a.pem")
    leaf.private_key_pem.write_to_path(folder / "a.key")


@pytest.mark.parametrize(
    ("accident", "message"),
    [
        (lambda folder: (folder / "ca.key").unlink(), "its key ca.key is not"),
        (
            lambda folder: [(folder / f"ca.{e}").unlink() for e in ("key", "pem")],
            "not the authority",
        ),
        (lambda folder: (folder / "ca.key").write_text("?"), "ca.key is not a private key"),
        (lambda folder: (folder / "ca.pem").write_text(""), "ca.pem is not a certificate"),
        (lambda folder: (folder / "a.key").replace(folder / "ca.key"), "does not match"),
        (lambda folder: (folder / "a.key").unlink(), "put it back, or give --renew"),
        (put_foreign, "a.pem is from another authority"),
        (put_expired, "a.pem expired on 2001-02-03"),
    ],
)
def test_a_folder_that_is_amiss_is_explained_and_left_alone(rla, tmp_path, accident, message):
    rla.ok("certs", tmp_path, "a")
    accident(tmp_path)
    before = contents(tmp_path)
    assert message in rla.fails(2, "certs", tmp_path, "a")
    assert contents(tmp_path) == before
    if "--renew" in rla("certs", tmp_path, "a").err:
        rla.ok("certs", tmp_path, "a", "--renew")
        assert handshake(tmp_path, "client", "a", "a")


@pytest.mark.parametrize(
    "host",
    ["CA", "client", "../x", "*.example.com", "0.0.0.0", "::", "10.0.0.256", "é.example", ""],
)
def test_a_bad_host_makes_no_file(rla, tmp_path, host):
    assert "error" in rla.fails(2, "certs", tmp_path / "tls", *["good"] * bool(host), host)
    assert not list(tmp_path.iterdir())


def test_a_file_in_place_of_the_folder(rla, tmp_path):
    (tmp_path / "tls").touch()
    assert "cannot use" in rla.fails(2, "certs", tmp_path / "tls", "a")


def test_without_the_extra_it_says_what_to_install(tmp_path):
    script = "import sys, rla.cli; sys.modules['cryptography'] = None; sys.exit(rla.cli.main())"
    command = [sys.executable, "-c", script, "certs", tmp_path, "a"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1 and "pip install cryptography" in done.stderr
