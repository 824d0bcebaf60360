"""Why a connection failed, in words, and whether the peer meant it. Needs no event loop."""

import os
import socket
import ssl

from rla.core import ProtocolError
from rla.core.cluster import Disconnected


def disconnection(address: str, cause: BaseException, *, unconfirmed: bool) -> Disconnected:
    """The event for a dialled connection that `cause` ended.

    `unconfirmed` says that our TLS handshake had ended and no message had come yet. In TLS 1.3 the
    replica judges our certificate only then. Earlier releases refuse it by hanging up, but so does
    a replica that is stopping, so that is a hint and no refusal.
    """
    if unconfirmed and _is_hang_up(cause):
        return Disconnected(address, "TLS: the replica hung up; it may not accept this certificate")
    return Disconnected(address, explain(cause), is_refusal(cause))


def is_refusal(error: BaseException) -> bool:
    """Whether one side has judged the other, so that trying again would end in the same way.

    A forwarder whose backend is down hangs up, or reports an internal error. It has judged nobody.
    """
    if isinstance(error, ssl.SSLError):
        return not _is_hang_up(error) and _reason(error) not in (
            "TLSV1_ALERT_INTERNAL_ERROR",
            "DECRYPTION_FAILED_OR_BAD_RECORD_MAC",  # damaged on the way
        )
    return isinstance(error, ProtocolError)


def lacks_tls(error: BaseException) -> bool:
    """Whether the peer sent plain bytes where TLS was expected."""
    return _reason(error) == "WRONG_VERSION_NUMBER"


def explain(error: BaseException) -> str:
    match error:
        case ssl.SSLCertVerificationError():
            return f"TLS: the peer's certificate is not accepted: {error.verify_message}"
        case ssl.SSLError() if _is_hang_up(error):
            return "connection closed during the TLS handshake"
        case ssl.SSLError() if lacks_tls(error):
            return "TLS: the replica does not use it"
        case ssl.SSLError():
            words = (_reason(error) or str(error)).lower().replace("_", " ")
            alert = words.partition(" alert ")[2]
            if "certificate" in alert or alert in ("unknown ca", "decrypt error"):
                return f"TLS: the peer does not accept this side's certificate: {alert}"
            return f"TLS: {words}"
        case socket.gaierror(errno=socket.EAI_AGAIN):
            return "no answer from the resolver"
        case socket.gaierror():
            return "unknown host"
        case OSError(errno=int(number)):
            return os.strerror(number).lower()
        case TimeoutError():
            return "no answer"
    return str(error) or "connection lost"


def _is_hang_up(error: BaseException) -> bool:
    closed = (ssl.SSLEOFError, ssl.SSLZeroReturnError, ssl.SSLSyscallError)
    return (
        isinstance(error, (ConnectionResetError, BrokenPipeError, *closed))
        or _reason(error) == "UNEXPECTED_EOF_WHILE_READING"
    )


def _reason(error: BaseException) -> str | None:
    """OpenSSL's name for the error."""
    return getattr(error, "reason", None)
