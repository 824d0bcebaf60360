"""State machines over TCP, written once as callbacks, for whichever event loop runs them.

    driver      carries out a machine's effects; `calls` and `disk` hold what waits
    network     a link for each peer: messages, redialling, probes and refusals
    stream      one connection's bytes, through TLS and a queue; `dialling` and `resolver` open it
    liveness    whether a connection still works; `failures` says why one ended
    loop        what all these need of an event loop

trio and asyncio each supply a `Loop`. Replicas and blocking clients use our own, the `Poller`.
"""
