"""Whole clusters in virtual time, under faults that a seed decides: `rla simulate`.

The clients and replicas are the production state machines, on the memory transport.

    campaign.py        many seeds, their summary, and the command that replays a failure
    swarm/             long runs that mix features and faults; the rest of this list is of
                       scenarios, which are short and aimed, and of what the two share
    schedule.py        one seed, from its plan to its verdict
    plan.py            what one run is to do, as drawn by scenarios.py, adversarial.py,
                       conditions.py, deletions.py and contests.py from ingredients.py
    world.py           the cluster and the state that all parts of a run share
    workload.py        the clients' calls, on the objects of subjects.py
    locking.py         clients that contend for a lock
    invariants.py      what is checked after every step of a client or a replica
    reclaiming.py      the checks of expiry and erasure
    administration.py  membership changes
    network_faults.py  the delay, loss and duplication of messages
    load.py            load that never stops
    accidents.py       rollbacks
    outages.py         crashes and partitions
    sizes.py           limits made small enough for a short run to reach
    configurations.py  what must hold of every configuration seen on the wire
    coverage.py        how often each path was taken
    trace.py           a record of one run, which diagram.py draws
"""

from rla.verify.simulation.campaign import simulate

__all__ = ["simulate"]
