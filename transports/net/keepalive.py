"""TCP's keepalive, by which a replica notices a client that vanished without closing."""

import socket
from typing import Final

_OPTIONS: Final = {
    "TCP_KEEPIDLE": 60,
    "TCP_KEEPALIVE": 60,  # the same option, as macOS names it
    "TCP_KEEPINTVL": 10,
    "TCP_KEEPCNT": 6,
}


def keepalive_options() -> list[tuple[int, int, int]]:
    """The arguments for `setsockopt`, for each option that this system has."""
    return [(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)] + [
        (socket.IPPROTO_TCP, getattr(socket, name), value)
        for name, value in _OPTIONS.items()
        if hasattr(socket, name)
    ]
