"""The limits and delays of the TCP transports, as one value that is passed down to all parts."""

from typing import Final

from rla.core.cluster.protocol.sizes import Sizes
from rla.core.frozen import frozen
from rla.transports.net.liveness import Timings


@frozen(kw_only=True)
class Tuning:
    """The defaults are production's. Tests pass others, so that a short run reaches the edges."""

    sizes: Sizes = Sizes()  # the state machine's own

    # The network
    timings: Timings = Timings()
    connections: int = 4096  # that a replica accepts
    queue_bytes: int = 32 << 20  # a message is dropped if this much is waiting before it

    # The disk
    backlog: int = 1024  # with this many stores waiting, a connection that adds more is not read
    slow_commits: int = 4  # a disk is slow once so many commits in a row have been
    look_seconds: float = 0.01  # a quick disk that stalls holds up the loop for one or two of these

    # A replica's health. These add up to how soon a disk that hangs is reported.
    check_seconds: float = 1.0
    probe_seconds: float = 5.0  # a disk that has been idle this long is given a write to do
    stall_seconds: float = 5.0  # a disk is stalled while a write has taken longer

    # Clients
    linger_seconds: float = 0.25  # at the close, for work that outlasts its call
    grace_seconds: float = 0.02  # a blocking client's loop is left free this long for the next call
    run_seconds: float = 0.05  # then a caller leaves that loop, where Ctrl-C does most harm


PRODUCTION: Final = Tuning()
