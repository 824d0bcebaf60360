"""A folder with a cluster's certificate authority, and the certificates that it has issued.

Each holder has NAME.key and NAME.pem. A key is written first and is never replaced, so an
interrupted run can be repeated, and a renewal changes one file, atomically.
"""

import ipaddress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Final, Literal, NamedTuple, TypeAlias

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from rla.core import InvalidValue
from rla.transports.storage.files import private, publish

_Key: TypeAlias = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey | ed25519.Ed25519PrivateKey

_AUTHORITY_DAYS: Final = 3650
_BACKDATED: Final = timedelta(days=1)  # for hosts whose clocks are behind


class Issued(NamedTuple):
    name: str
    action: Literal["made", "renewed", "kept"]
    expires: datetime


class Authority:
    """The one in `folder`, which is made if there is none."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._now = folder, datetime.now(UTC)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        pem, is_new = folder / "ca.pem", not (folder / "ca.pem").exists()
        if is_new and not (folder / "ca.key").exists() and (folder / "client.pem").exists():
            raise InvalidValue(f"{folder} has certificates, but not the authority that issued them")
        self._key = self._key_of("ca", "put it back, as nothing can be issued without it")
        if is_new:
            self._write_certificate("ca", self._self_signed())
        self._certificate = _certificate_for(self._key, pem)
        self.own = Issued("ca", "made" if is_new else "kept", self._certificate.not_valid_after_utc)
        if self.own.expires < self._now:
            raise InvalidValue(f"the authority in {folder} has expired: make one in a new folder")

    def issue(self, name: str, days: int, *, renew: bool) -> Issued:
        """A certificate for "client", or for the replica at a host. One that is there is kept,
        unless it is to be renewed."""
        pem = self._folder / f"{name}.pem"
        key = self._key_of(name, None if renew else "put it back, or give --renew")
        if (existed := pem.exists()) and not renew:
            return Issued(name, "kept", self._checked(pem, key).not_valid_after_utc)
        usages = [ExtendedKeyUsageOID.CLIENT_AUTH]  # a replica dials other replicas too
        expires = self._now + timedelta(days=min(days, _AUTHORITY_DAYS))
        builder = self._builder(_subject(name), key, min(expires, self.own.expires), is_ca=False)
        if name != "client":
            usages.append(ExtendedKeyUsageOID.SERVER_AUTH)
            builder = builder.add_extension(x509.SubjectAlternativeName([_san(name)]), False)
        builder = builder.add_extension(x509.ExtendedKeyUsage(usages), critical=False)
        builder = builder.add_extension(self._key_identifier(), critical=False)
        certificate = self._signed(builder.issuer_name(self._certificate.subject))
        self._write_certificate(name, certificate)
        return Issued(name, "renewed" if existed else "made", certificate.not_valid_after_utc)

    def _checked(self, pem: Path, key: _Key) -> x509.Certificate:
        certificate, advice = _certificate_for(key, pem), "to replace it, give --renew"
        try:
            certificate.verify_directly_issued_by(self._certificate)
        except (ValueError, TypeError, InvalidSignature):
            raise InvalidValue(f"{pem} is from another authority: {advice}") from None
        if (expired := certificate.not_valid_after_utc) < self._now:
            raise InvalidValue(f"{pem} expired on {expired.date()}: {advice}")
        return certificate

    def _key_of(self, name: str, if_lost: str | None) -> _Key:
        """Made if need be. With the advice `if_lost`, a certificate without its key is an error."""
        path, pem = self._folder / f"{name}.key", self._folder / f"{name}.pem"
        if path.exists():
            return _read_key(path)
        if if_lost and pem.exists():
            raise InvalidValue(f"{pem} is there, but its key {path.name} is not: {if_lost}")
        key = ec.generate_private_key(ec.SECP256R1())
        form = serialization.PrivateFormat.PKCS8
        data = key.private_bytes(serialization.Encoding.PEM, form, serialization.NoEncryption())
        _write(path, data, 0o600)
        return key

    def _self_signed(self) -> x509.Certificate:
        """Named after its key, so that the authorities of two clusters are told apart."""
        digest = x509.SubjectKeyIdentifier.from_public_key(self._key.public_key()).digest
        subject = _subject(f"rla authority {digest[:4].hex()}")
        expires = self._now + timedelta(days=_AUTHORITY_DAYS)
        builder = self._builder(subject, self._key, expires, is_ca=True)
        return self._signed(builder.issuer_name(subject))

    def _builder(
        self, subject: x509.Name, key: _Key, expires: datetime, *, is_ca: bool
    ) -> x509.CertificateBuilder:
        usage = x509.KeyUsage(
            digital_signature=not is_ca,
            content_commitment=False,
            key_encipherment=False,
            data_encipherment=False,
            key_agreement=False,
            key_cert_sign=is_ca,
            crl_sign=is_ca,
            encipher_only=False,
            decipher_only=False,
        )
        return (
            x509.CertificateBuilder()
            .subject_name(subject)
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(self._now - _BACKDATED)
            .not_valid_after(expires)
            .add_extension(x509.BasicConstraints(is_ca, 0 if is_ca else None), critical=True)
            .add_extension(usage, critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        )

    def _key_identifier(self) -> x509.AuthorityKeyIdentifier:
        """An authority that another tool made may identify its key in another way."""
        for extension in self._certificate.extensions:
            if isinstance(own := extension.value, x509.SubjectKeyIdentifier):
                return x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(own)
        return x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())

    def _signed(self, builder: x509.CertificateBuilder) -> x509.Certificate:
        takes_no_hash = isinstance(self._key, ed25519.Ed25519PrivateKey)
        return builder.sign(self._key, None if takes_no_hash else hashes.SHA256())

    def _write_certificate(self, name: str, certificate: x509.Certificate) -> None:
        data = certificate.public_bytes(serialization.Encoding.PEM)
        _write(self._folder / f"{name}.pem", data, 0o644)


def _subject(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name[:64])])  # the most it may have


def _san(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _read_key(path: Path) -> _Key:
    try:
        key = serialization.load_pem_private_key(path.read_bytes(), password=None)
    except TypeError:
        raise InvalidValue(f"the key {path} is encrypted: give one without a passphrase") from None
    except (ValueError, UnsupportedAlgorithm):
        raise InvalidValue(f"{path} is not a private key in PEM format") from None
    if not isinstance(key, _Key):
        raise InvalidValue(f"{path} is not an elliptic-curve, RSA or Ed25519 key")
    return key


def _certificate_for(key: _Key, path: Path) -> x509.Certificate:
    """A file may have several: a chain, or two authorities while one replaces the other."""
    try:
        certificates = x509.load_pem_x509_certificates(path.read_bytes())
    except ValueError:
        raise InvalidValue(f"{path} is not a certificate in PEM format") from None
    for certificate in certificates:
        if certificate.public_key() == key.public_key():
            return certificate
    raise InvalidValue(f"{path} does not match the key {path.with_suffix('.key').name}")


def _write(path: Path, data: bytes, mode: int) -> None:
    partial = path.with_name(f"{path.name}.partial")
    with open(partial, "wb", opener=private) as file:
        partial.chmod(mode)
        file.write(data)
        publish(file, partial, path)
