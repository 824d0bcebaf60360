"""How entries expire, and how the space of deleted things comes back.

The paper's objects only grow, so a deletion is at first an addition: a *tombstone* that hides what
came before. A deleted name has a tombstone in a later generation, and a deleted key of a map has
one in place of its value. A tombstone goes through four stages:

1. It is made. A client deletes something, or an entry's ttl runs out.
2. It spreads to every member, by anti-entropy.
3. It becomes *void*, five epochs after the one in which it was made. Nothing that it hides can come
   back after that, and protocol/epochs.py says why.
4. Each replica erases it, when it likes.

    ledger.py      what the replica keeps track of for this, from each change to its objects
    expiry.py      the timers of the entries that have a ttl
    overdue.py     the keys of a `CASMap` whose timers have run out, and that await consensus
    garbage.py     the tombstones, by the epoch in which they were made
    readiness.py   when the next epoch may begin
    erasure.py     expiring entries, and erasing void tombstones

The lattices say what in a state is a tombstone or has a ttl (core/lattices/encoded.py). The client
has its part in deletion too: see client/proposal/transitions.py.

What always holds: every write with a ttl has a timer, and every tombstone is in the garbage. None
of this is stored, since it can be rebuilt from the objects.
"""
