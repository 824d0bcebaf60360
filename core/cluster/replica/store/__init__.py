"""The objects that a replica holds. The store knows nothing of peers, clocks or timers.

    objects.py   all objects by name: joining a state in, deleting and erasing
    entry.py     one object, cut into the pieces that are its rows on disk and its deltas
    index.py     the names in order
    journal.py   the latest changes to the keys of one `CASMap`
    pages.py     reading a range of names, or what has changed in it

Each change takes the replica's next *version*, so "what has changed since version v" is always a
short list of pieces. Each change is also reported as an `EntryChange`. From those the replica makes
its `Store` effect, and reclamation/ learns of new tombstones and ttls.

What always holds: until it is erased, an entry only grows. It grows first in generation, then from
a tombstone to claims to an object, and then in that object's lattice.
"""
