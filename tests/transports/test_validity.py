"""The dates that we read from certificates, beside OpenSSL's verdict on the same files."""

import logging
import ssl
from datetime import UTC, datetime, timedelta

import pytest
import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from rla.transports import logs
from rla.transports.net.cipher import Cipher
from rla.transports.tls import TLS, dialling_context, validity_of
from rla.transports.validity import validity
from tests.transports.certificates import AUTHORITY, issue, pems, write

NOW = datetime.now(UTC).replace(microsecond=0)
PEM = serialization.Encoding.PEM


def day(number):
    return NOW + timedelta(days=number)


def redated(authority, ends, by=None):
    """The authority's certificate, with another end."""
    old = x509.load_pem_x509_certificate(authority.cert_pem.bytes())
    key = serialization.load_pem_private_key((by or authority).private_key_pem.bytes(), None)
    fields = old.issuer, old.subject, old.public_key(), 1, day(-100), ends, list(old.extensions)
    return x509.CertificateBuilder(*fields).sign(key, hashes.SHA256()).public_bytes(PEM)


def is_accepted(tls):
    client, server = Cipher(tls, "127.0.0.1"), Cipher(tls, None)
    try:
        client.decrypt(b"")
        server.decrypt(client.output())
        client.decrypt(server.output())
    except ssl.SSLCertVerificationError:
        return False
    return client.is_established


def chains():
    """The files, the day on which they cease to be of use, and what is wrong with them."""
    other, child = trustme.CA(), AUTHORITY.create_child_ca()
    own, below = pems(not_after=day(90)), pems(by=child, not_after=day(90))
    leaf = child.issue_cert("127.0.0.1", not_after=day(90))
    bare = {"cert": leaf.cert_chain_pems[0].bytes(), "key": leaf.private_key_pem.bytes()}
    yield own, 90, None
    yield pems(not_after=day(20_000), key_type=trustme.KeyType.RSA), 20_000, None
    yield pems(not_after=day(-1)), -1, "certificate expired at"
    yield pems(not_before=day(1), not_after=day(9)), 9, "certificate is not valid until"
    yield own | {"ca": redated(AUTHORITY, day(5))}, 5, None
    yield own | {"ca": redated(AUTHORITY, day(-2))}, -2, "certificate's authority expired at"
    yield own | {"ca": redated(AUTHORITY, day(-2)) + own["ca"]}, 90, None
    yield own | {"ca": b"Old\r\n" + redated(other, day(-2)) + own["ca"]}, 90, None
    yield below | {"ca": redated(AUTHORITY, day(-3))}, -3, "certificate's authority expired at"
    yield bare | {"ca": child.cert_pem.bytes() + redated(other, day(-2))}, 90, None
    lapsed = bare["cert"] + redated(child, day(-4), by=AUTHORITY)
    yield own | bare | {"cert": lapsed}, -4, "certificate's authority expired at"


def test_a_chain_has_a_fault_exactly_when_openssl_refuses_it(tmp_path):
    for files, last_day, fault in chains():
        tls = TLS(**write(tmp_path, files))
        found = validity_of(tls)
        assert found.ends == day(last_day)
        assert found.fault().startswith(fault) if fault else found.fault() is None
        assert is_accepted(tls) == (fault is None)


def test_what_cannot_be_read_has_no_dates():
    files = pems()
    cut = b"\n".join([*files["cert"].splitlines()[:2], b"-----END CERTIFICATE-----"])
    assert validity(cut, files["ca"]) is validity(b"", files["ca"]) is None


@pytest.mark.parametrize(("days", "warnings"), [(29, 0), (27, 1)])
def test_a_client_is_warned_four_weeks_ahead_and_not_at_each_connection(
    tmp_path, caplog, days, warnings
):
    tls = issue(tmp_path, not_after=day(days))
    with caplog.at_level(logging.WARNING, "rla.tls"):
        for _ in range(3):
            dialling_context(tls)
        logs.flush()
    expected = f"renew {tmp_path / 'cert'}: the certificate expires at {day(days):%Y-%m-%d %H:%M}"
    assert sum(message.startswith(expected) for message in caplog.messages) == warnings
