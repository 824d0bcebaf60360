"""Mutual TLS: each side shows a certificate, and trusts one authority."""

import os
import ssl
from typing import NoReturn, TypeAlias

from rla.core import InvalidValue

_Path: TypeAlias = str | os.PathLike[str]


class TLS:
    """PEM files: the cluster's authority, and this process's certificate and unencrypted key.

    Whoever has a certificate from `ca` has full access, so use an authority for this cluster
    alone. A replica's certificate must name the host in its address, and allow client use too.
    """

    def __init__(self, *, ca: _Path, cert: _Path, key: _Path) -> None:
        self._dialling = _context(ssl.PROTOCOL_TLS_CLIENT, ca, cert, key)
        self._accepting = _context(ssl.PROTOCOL_TLS_SERVER, ca, cert, key)
        self._accepting.num_tickets = 0  # connections last; none is ever resumed


def context_of(tls: TLS, *, dialling: bool) -> ssl.SSLContext:
    return tls._dialling if dialling else tls._accepting


def _context(side: int, ca: _Path, cert: _Path, key: _Path) -> ssl.SSLContext:
    def refuse_to_prompt() -> NoReturn:
        raise InvalidValue(f"the key {key} is encrypted: give one without a passphrase")

    context = ssl.SSLContext(side)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.verify_mode = ssl.CERT_REQUIRED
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
