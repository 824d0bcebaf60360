"""Immutable containers whose changed copies are cheap, since every step of a machine makes some.

    persistent.py   a map whose copies share their memory
    cache.py        a cache of bounded size, built on that map

Nothing here knows of the protocol, and no value here changes once it is built.
"""
