"""A cluster's client: it takes calls, runs rounds with the replicas, and returns results.

Follow one write. The transport submits an `Update` (protocol/calls.py):

1. machine.py puts the call in the table of waiting calls, and hands it to the batcher.
2. batcher.py begins a *proposal* on the name, and puts it in a batch with other names that are
   ready.
3. rounds/ opens a round for the batch, and picks the replicas to ask. Each is sent a request.
4. rounds/ counts the responses, until they are from quorums.
5. proposal/ takes each name's answers, and says that the call returns or needs another round.

If a replica knows more of the members, it answers with its view in place of a response. The client
then drops its open rounds, and begins them again under that view (`ClientDraft.learn_view`). While
a change of members is pending, a round needs a quorum of the old members and one of the new. So a
write under that view reaches the new members by itself. A write under the earlier view is copied to
them by the *transfer*: the write's quorum shares a replica with the quorum that the transfer reads,
and that replica took the write first, since after the read it would have turned the write away.

The parts, each an immutable value with its own transitions:

    machine.py     `ClientState`, and the step that hands each event to the parts
    waiting.py     the calls that have yet to return, and their deadlines
    batcher.py     which calls share a proposal, and which proposals share a round
    proposal/      one name's state machine: writes, reads, creation, deletion and refusals
    rounds/        whom to ask, when to ask again, and who is answering
    requests.py    what a round can be for, and the requests of each purpose
    transfer.py    moving every name to new members, and listing names
    watches.py     waiting for an object to change
    parked.py      a watch's next read, which waits at the replicas
    tickets.py     waiting for a turn at a name that others want too
    routines.py    running the small state machines of compare-and-set and of leases
    sleepers.py    the timers of those routines
    loading.py     decoding or sketching a large response in slices
    timeouts.py    the error for a call whose time is up
    invariants.py  what holds after every step, as code

What always holds:

- The view and the epoch only grow, and every open round was begun under the present view. So a
  round that ends was *stable*, which is lines 9 and 10 of the paper's `propose` in one rule.
- Each call returns at most once, and never after it was cancelled.
- While anything is under way that a lost message could hold up, the retry timer is set.
"""
