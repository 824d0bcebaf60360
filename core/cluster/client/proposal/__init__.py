"""One name's state machine: the paper's `propose`, run for the calls that wait on that name.

A *proposal* has a *candidate*: the join of all that the client knows of the object. In each round
it sends every replica the part of the candidate that the replica may lack, and joins in what the
replicas answer. This package sees only complete rounds. It knows nothing of timers or addresses.

The usual cases:

    GrowSet.add      begins in Updating, with its change in the candidate. Quorums merge it, and the
                     call returns.
    Register.write   must be numbered above the present value. So it reads in Preparing, and then
                     goes on to Updating.
    a read           begins in Querying. Quorums answer with one state, and the call returns that.

Every other phase is there for one problem:

    Converging    The replicas differ. Rounds go on until quorums hold the same state.
    Refusing      Replicas refused a change. Before the caller is told that it had no effect, the
                  remaining replicas must say that they did not take it either.
    Inquiring     A compare-and-set met a deletion. It must not be made twice, so the remaining
                  replicas are asked whether they had it before the deletion.
    Withdrawing   A new name was claimed (protocol/claims.py), and then no object was created.
    Locating      A deletion reads the name's generation (protocol/epochs.py)...
    Deleting      ...and writes the next one.

                  Querying ──> done, or Converging ──> done
    Preparing ──> Updating ──> done, or Converging ──> done
                     ├──> Refusing ──> done, or Querying for the queries among its calls
                     └──> Inquiring ──> done
    Preparing, Updating or Refusing ──> Withdrawing ──> done, or Querying
    Locating ──> Deleting ──> done

Two things can make a proposal's knowledge worthless at any time, and it then starts over:

    The name was deleted.     `_deleted` says what becomes of each kind of write.
    The members are changing. `reconfigured` keeps the changes, and drops what was read.

A candidate also ages, since what was deleted long ago leaves no trace to hide it. One from an
earlier epoch is *outdated*: it is not sent until a replica shows that it has missed nothing. One
from below a replica's floor is *stale*: that replica refuses it, and `_stale` starts over.

Read the parts in this order:

    phases.py        the state: a proposal, its phases, and what it asks of a replica
    findings.py      what a round's answers amount to, as one of seven findings
    transitions.py   the next phase for each phase and finding; `conclude` is the table
    learning.py      when a state may be returned: lines 10 to 15 of the paper, and four shortcuts
    certainty.py     whether a change that was sent can have taken effect
    errors.py        what the caller is told
    progress.py      the candidate, and how much of it each replica has
    fetching.py      the detour by which a large object comes from one replica, and not from quorums

What always holds:

- All of a proposal's calls were made before its first round began. So every answer that it uses was
  given after each of those calls was made.
- The client's view did not change during any round that reaches `conclude`. So a round that quorums
  merged is what the paper calls *stable*.
- A proposal never commits a configuration, since it has moved only one name.
- An error other than `Unavailable` means that the change has had no effect, and never will.
"""
