"""Procedures that take several calls: forming a cluster, changing its members, listing its names.

Each is a coroutine that only submits calls (protocol/calls.py) and waits for their results. So it
runs under every transport, and needs no state in the client.

    enlistment.py        finding out who is at an address, and taking blank replicas in
    founding.py          forming a cluster with no operator
    reconfiguration.py   adding and removing members: all the checks, and then the proposal
    reservations.py      keeping concurrent changes from leaving no live quorum between them
    replacement.py       a replica that lost its data takes its own place again, with no operator
    moves.py             members that have restarted at new addresses
    catalogue.py         listing, deleting, backing up and loading objects

A change of members goes in this order. New replicas are enlisted, the change is reserved and
checked, and then `Advance` proposes it. From that moment the change is *pending*, and cannot be
taken back. The client's transfer (client/transfer.py) then copies every name, and commits it.
Ordinary calls go on meanwhile.

What always holds: a change that fails a check has had no effect on the configuration.
"""
