"""Compare-and-set on one name: what `CASRegister`, `CASMap`, `Lock` and `Election` share.

Unlike the paper's objects, this needs consensus, but only among the clients of that name. Replicas
still only join: lattices/ballots.py has their state. A client runs it as a routine, and so does a
replica's agent when a key's ttl has run out.

    types.py          the types of such objects
    transactions.py   what can be asked, and what comes back
    proposing.py      the routine: look, prepare and accept
    contention.py     what a proposer does about rivals
    key_rules.py      what consensus itself does to a key: expiring it, and numbering its versions

What always holds: a transaction's result comes only from a value that is *settled*, which means
that every later value builds on it. Its change takes effect once, or its outcome is unknown.
"""
