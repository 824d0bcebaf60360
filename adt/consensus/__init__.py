"""Locks and elections, on the compare-and-set register of `rla.core.cluster.consensus`.

The handles are in adt/lock.py.

    settling.py     making a transaction on such a register, which adt/cas.py does too
    tenure.py       the value of a lock's register
    observing.py    following a lock, and timing its holder's lease
    acquiring.py    waiting for a lock and taking it
    blocks.py       the counter that fencing tokens are drawn from
    lease.py        the routine that renews and releases one lease
"""
