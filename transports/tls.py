"""Mutual TLS: each side shows a certificate, and trusts one authority."""

import hashlib
import os
import ssl
import time
from pathlib import Path
from typing import Final, NamedTuple, NoReturn, TypeAlias

from rla.core import InvalidValue
from rla.transports import logs
from rla.transports.validity import Validity, validity

_Path: TypeAlias = str | os.PathLike[str]
_REMINDER_SECONDS: Final = 86400.0

log = logs.logger("rla.tls")


class TLS:
    """PEM files: the cluster's authority, and this process's certificate and unencrypted key.

    Whoever has a certificate from `ca` has full access, so use an authority for this cluster
    alone; it may be an intermediate one. A replica's certificate must name the host in its address,
    and allow client use too. Each new connection uses the files as they are then, or the last good
    set while they cannot be loaded.
    """

    def __init__(self, *, ca: _Path, cert: _Path, key: _Path) -> None:
        # Not resolved: a renewal may point a symbolic link at new files.
        self._files = _Files(Path(ca).absolute(), Path(cert).absolute(), Path(key).absolute())
        self._loaded = _load(self._files, _fingerprint(self._files))
        self._complaint: str | None = None  # the last one logged, while the files are unusable
        self._reminder_due = 0.0  # when next to log that the certificate is about to expire


def dialling_context(tls: TLS) -> ssl.SSLContext:
    """For one new connection to a replica."""
    return _current(tls).dialling


def accepting_context(tls: TLS) -> ssl.SSLContext:
    """For one connection that a replica has accepted."""
    return _current(tls).accepting


def validity_of(tls: TLS) -> Validity | None:
    """Of the certificate that a new connection would show."""
    return _current(tls).validity


def certified_name(host: str) -> str:
    """A host as a certificate names it: with no final dot, and no IPv6 zone."""
    return host.partition("%")[0].removesuffix(".")


class _Files(NamedTuple):
    ca: Path
    cert: Path
    key: Path


class _Contexts(NamedTuple):
    """Replaced whole, so threads that share a `TLS` need no lock."""

    fingerprint: bytes | None  # of the files, just before they were loaded
    dialling: ssl.SSLContext
    accepting: ssl.SSLContext
    validity: Validity | None


def _current(tls: TLS) -> _Contexts:
    loaded = _reloaded(tls)
    warning = loaded.validity and loaded.validity.warning()
    if warning and time.time() >= tls._reminder_due:
        tls._reminder_due = time.time() + _REMINDER_SECONDS
        log.warning("renew %s: the %s", tls._files.cert, warning)
    return loaded


def _reloaded(tls: TLS) -> _Contexts:
    fingerprint = _fingerprint(tls._files)
    if fingerprint is None or fingerprint != tls._loaded.fingerprint:
        try:
            loaded = _load(tls._files, fingerprint)
        except InvalidValue as error:
            if str(error) != tls._complaint:
                log.warning("keeping the last good TLS files: %s", error)
            tls._complaint = str(error)
            return tls._loaded
        if _fingerprint(tls._files) == fingerprint:  # else it may be a mix of two sets
            tls._loaded = loaded
            log.info("loaded the changed TLS files, with the certificate %s", tls._files.cert)
    tls._complaint = None
    return tls._loaded


def _fingerprint(files: _Files) -> bytes | None:
    """Of the contents, since a renewal can keep a file's size and time. None if unreadable."""
    try:
        return b"".join(hashlib.sha256(path.read_bytes()).digest() for path in files)
    except OSError:
        return None


def _load(files: _Files, fingerprint: bytes | None) -> _Contexts:
    dialling = _context(ssl.PROTOCOL_TLS_CLIENT, *files)
    accepting = _context(ssl.PROTOCOL_TLS_SERVER, *files)
    accepting.num_tickets = 0  # connections last; none is ever resumed
    try:
        period = validity(files.cert.read_bytes(), files.ca.read_bytes())
    except OSError as error:  # it was there a moment ago
        raise InvalidValue(f"cannot read {error.filename}: {_cause(error)}") from error
    return _Contexts(fingerprint, dialling, accepting, period)


def _context(side: int, ca: _Path, cert: _Path, key: _Path) -> ssl.SSLContext:
    def refuse_to_prompt() -> NoReturn:
        raise InvalidValue(f"the key {key} is encrypted: give one without a passphrase")

    context = ssl.SSLContext(side)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # trust ends at `ca`, root or not
    try:
        context.load_verify_locations(ca)
    except OSError as error:
        raise InvalidValue(f"cannot load the authority {ca}: {_cause(error)}") from error
    try:
        context.load_cert_chain(cert, key, refuse_to_prompt)
    except OSError as error:
        raise InvalidValue(
            f"cannot load the certificate {cert} with the key {key}: {_cause(error)}"
        ) from error
    return context


def _cause(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        return (error.reason or "not in PEM format").lower().replace("_", " ")
    return error.strerror or str(error)
