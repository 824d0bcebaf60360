"""The lattices that a cluster can hold, on encoded values.

A replica joins states without the classes of their values: it builds the lattice from the
description in the object's type. In reading order:

    encoded.py        `EncodedLattice`, with its hooks, and the join of each combinator
    cells.py          what a `Map` holds at one key: a write or a tombstone
    table.py          the lattice of a `Map`, which alone has deletion and expiry
    descriptions.py   from a description to a lattice
    storable.py       the typed combinators that users compose, such as `MapOf`
    decoded.py        the sets and mappings that a read returns

`None` is the bottom of every encoded lattice. The cluster never asks which lattice it has: it asks
the lattice for a state's size, its tombstones and its ttls.
"""
