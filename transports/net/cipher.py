"""One connection's TLS, as bytes in and bytes out.

An event loop's own TLS would not do. When a handshake fails, OpenSSL leaves an alert that trio and
asyncio do not send; without it the peer cannot tell a refusal from a forwarder that hangs up.
"""

import ssl
from typing import Final

from rla.transports.tls import TLS, accepting_context, certified_name, dialling_context

_RECORD_BYTES: Final = 1 << 14


class Cipher:
    """`host` is the one that was dialled, or None for a connection that was accepted."""

    def __init__(self, tls: TLS, host: str | None) -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._ssl = (dialling_context(tls) if host else accepting_context(tls)).wrap_bio(
            self._incoming, self._outgoing, not host, host and certified_name(host)
        )
        self.is_established = False

    def decrypt(self, data: bytes) -> bytes:
        """What `data` completes. It also moves the handshake on: send the `output` afterwards."""
        self._incoming.write(data)
        parts = []
        try:
            if not self.is_established:
                self._ssl.do_handshake()
                self.is_established = True
            while self._incoming.pending:  # each read takes one whole record
                if not (part := self._ssl.read(_RECORD_BYTES)):
                    raise ssl.SSLZeroReturnError
                parts.append(part)
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            if not parts:
                raise
        return b"".join(parts)

    def encrypt(self, data: bytes | memoryview) -> bytes:
        self._ssl.write(data)
        return self._outgoing.read()

    def output(self) -> bytes:
        """What TLS itself has to say: a part of the handshake, or an alert."""
        return self._outgoing.read()
