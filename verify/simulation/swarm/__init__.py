"""Swarm runs: long runs in which a seed turns on any subset of all features and all faults.

A scenario aims a few calls at a weak spot that someone has thought of. A swarm run is for the
faults that nobody has thought of, which mostly lie where two or three features meet. It leaves most
features out, so that those which are on meet often (Groce and others, "Swarm Testing").

    script.py      what a run is to do: a list of episodes, each a feature or a fault at some time
    stage.py       the cluster, and the rules by which every call's outcome is judged
    timeline.py      what is sure of each name, from the calls that were made on it
    objects.py     calls on objects, deletion, expiry and full maps
    keys.py        calls on a CASMap, and key_scenes.py what is done with them
    leases.py      locks and elections
    watching.py    watches and change feeds
    scans.py       listings, and backups that are restored into a new cluster
    faults.py      what happens to clients, replicas and the network
    play.py        one script, from its first episode to its verdict
    shrinking.py   a failing script, cut down to the episodes that it needs
"""
