"""What compare-and-set registers, locks and elections share: consensus among a name's clients.

The handles are in adt/cas.py and adt/lock.py.

    ballots.py      the state that replicas hold
    proposing.py    the routine that changes it; contention.py says how long to back off
    tenure.py       the value of a lock's register
    observing.py    following a lock, and timing its holder's lease
    acquiring.py    waiting for a lock and taking it
    blocks.py       the counter that fencing tokens are drawn from
    lease.py        the routine that renews and releases one lease
"""
