"""Talking to replicas: whom to ask, when to ask again, and who is answering.

A *round* is a request to the replicas of a view, and the wait for quorums to respond. This package
keeps count of rounds and of replicas. It knows nothing of objects, or of what a round is for.

    peers.py         the view, the epoch, and what else begins every request
    open_rounds.py   who has been asked and has responded; hedging and retransmission
    choice.py        which quorum is asked first
    contact.py       whether quorums have been heard from lately
    discovery.py     how a new client finds its cluster, and why an address is silent
    polls.py         asking particular addresses who is there, outside any view

What always holds:

- Every open round was begun under the present view. When the view changes, all are dropped.
- A round ends only with responses from quorums, or from every replica that it wanted. All else here
  decides how soon that happens, and no guarantee depends on it.
- A round's number is never used again, so a response cannot count toward another round.
"""
