"""A cluster's replica: it joins in what it is sent, stores that, and answers with what it has.

A replica takes no decision on any call. Follow one write, which arrives as a `BatchRequest`:

1. machine.py joins the request's view into the replica's own. If the replica then knows more than
   the client, it answers with its `Status`, and the client begins its round again.
2. answers.py joins each name's delta into the store, and says what the client may lack.
3. The step ends with a `Store` effect, and the response waits in the outbox.
4. `Synced` says that the change is on disk, and the response is sent.

The parts, each an immutable value with its own transitions:

    machine.py        `ReplicaState`, and the step that hands each event to the parts
    answers.py        the answer on one name
    store/            the objects, their pieces and their index
    outbox.py         messages that wait for the disk
    membership.py     the view, and how a blank replica gets one
    watchers.py       whom to tell when an object changes
    queues.py         the clients that wait for their turn at a name
    ages.py           for how long the replica has had each version, for leases
    anti_entropy.py   pulling from the other replicas what they have
    reclamation/      expiry, epochs, and erasing tombstones
    takeover.py       when to finish a transfer that a client has abandoned
    lineage.py        finding out that the data folder was rolled back or copied
    formats.py        peers that still speak an earlier wire format
    invariants.py     what holds after every step, as code

A replica also contains a client, its *agent*. The agent talks on the connections that the replica
dials. It pings the other replicas, spreads views, and runs a transfer when the replica takes over.

What always holds:

- The view, the epoch and every object only grow, also across a restart. The one exception is the
  erasure of void tombstones, which no query can see.
- No message shows anything that is not yet on disk.
- A replica responds only under exactly the sender's view, and not at all once it is disqualified.
"""
