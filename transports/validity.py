"""From when until when a certificate can be used, given the authorities that vouch for it.

`ssl` shows the dates only of a peer's certificate, and `cryptography` is optional. So this reads
the three fields that it needs from the start of each certificate (RFC 5280, section 4.1). It checks
no signature: OpenSSL does that at each handshake.
"""

import base64
import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import Final, NamedTuple

_NOTICE: Final = timedelta(weeks=4)
_PEM: Final = re.compile(rb"-----BEGIN (?:TRUSTED |X509 )?CERTIFICATE-----(.*?)-----END", re.S)
_VERSION_TAG: Final = 0xA0
_SHORT_YEAR_TAG: Final = 0x17


class Validity(NamedTuple):
    """The period in which every certificate of a chain is valid."""

    begins: datetime
    ends: datetime
    first_to_end: str = "certificate"

    def fault(self) -> str | None:
        now = datetime.now(UTC)
        if now > self.ends:
            return f"{self.first_to_end} expired at {_shown(self.ends)}"
        if now < self.begins:
            return f"certificate is not valid until {_shown(self.begins)}"
        return None

    def warning(self) -> str | None:
        if timedelta(0) <= self.ends - datetime.now(UTC) < _NOTICE:
            return f"{self.first_to_end} expires at {_shown(self.ends)}"
        return None


def validity(chain: bytes, authorities: bytes) -> Validity | None:
    """Of the first certificate in `chain`. Both are in PEM. None if they cannot be read."""
    try:
        own, *intermediates = _certificates(chain)
        return _vouched(own, intermediates, _certificates(authorities))
    except (ValueError, IndexError):
        return None


class _Certificate(NamedTuple):
    issuer: bytes
    subject: bytes
    validity: Validity


def _vouched(
    own: _Certificate, intermediates: Sequence[_Certificate], trusted: Sequence[_Certificate]
) -> Validity:
    """As in OpenSSL, a chain ends at the first trusted authority, and a valid one is preferred."""
    rest = [each for each in intermediates if each != own]
    issuers = [each.validity for each in trusted if each.subject == own.issuer] or [
        _vouched(each, rest, trusted) for each in rest if each.subject == own.issuer
    ]
    if not issuers:
        return own.validity
    issuer = max(issuers, key=lambda each: (not each.fault(), each.ends))
    begins = max(own.validity.begins, issuer.begins)
    if issuer.ends < own.validity.ends:
        return Validity(begins, issuer.ends, "certificate's authority")
    return Validity(begins, own.validity.ends)


def _certificates(pem: bytes) -> list[_Certificate]:
    return [_certificate(base64.b64decode(text)) for text in _PEM.findall(pem)]


def _certificate(der: bytes) -> _Certificate:
    (_, whole), *_ = _elements(der)
    (_, signed), *_ = _elements(whole)
    fields = [contents for tag, contents in _elements(signed) if tag != _VERSION_TAG]
    _serial, _algorithm, issuer, period, subject, *_ = fields
    begins, ends = (_time(*element) for element in _elements(period))
    return _Certificate(issuer, subject, Validity(begins, ends))


def _elements(der: bytes) -> Iterator[tuple[int, bytes]]:
    """Each one's tag and contents. A length of 128 or more tells how many bytes hold the length."""
    while der:
        start, length = 2, der[1]
        if length >= 0x80:
            start += length - 0x80
            length = int.from_bytes(der[2:start])
        yield der[0], der[start : start + length]
        der = der[start + length :]


def _time(tag: int, text: bytes) -> datetime:
    if tag == _SHORT_YEAR_TAG:
        text = (b"19" if text >= b"50" else b"20") + text
    return datetime.fromisoformat(f"{text[:8].decode()}T{text[8:].decode()}")


def _shown(time: datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M} UTC"
