"""What clients and replicas share: the words of the protocol, with no state machine of its own.

    calls.py           what a handle can ask of a client
    messages.py        what clients and replicas say to each other
    configuration.py   members, their votes and their addresses
    object_type.py     an object's type: a label, and a lattice
    claims.py          how a new name gets its type
    epochs.py          how a name is deleted, and when a tombstone may be erased
    keys.py            how the keys of a `CASMap` are stored as names
    marks.py           how a replica whose data folder was rolled back is found out
    queues.py          how clients that contend for a name take turns
    routines.py        small state machines that run inside a client, and make calls of their own
    sizes.py           how large batches, pages and caches are

Four kinds of number are easy to confuse:

    a version      counts one replica's changes, and means nothing at another replica. (The
                   version of a key in a `CASMap` is another thing, and is always called so.)
    a round        numbers one client's request, so that responses can be matched to it
    a generation   belongs to one name, and rises each time the name is deleted
    an epoch       belongs to the cluster, and rises each time all members have caught up with each
                   other while tombstones wait

A deletion leaves a *tombstone*. Five epochs later that is *void*, and may be erased. To make that
safe, a replica refuses any state that dates from before its *floor*, the epoch before its own.

What always holds: the fields of messages, and the text of types, are the wire format. Changing them
takes a new format version.
"""
