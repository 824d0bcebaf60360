"""State machines over TCP, written once as callbacks, for whichever event loop runs them.

    driver      joins the common `Driver` to the network and the loop; `disk` groups its stores
    network     a link for each peer: messages, redialling, trial connections and refusals
    stream      one connection's bytes, through TLS and a queue; `dialling` and `resolver` open it
    liveness    whether a connection still works; `failures` says why one ended
    health      what makes a replica unfit to serve: a stalled disk, or an expired certificate
    loop        what all these need of an event loop

trio and asyncio each supply a `Loop`. Replicas and blocking clients use our own, the `Poller`.
"""
