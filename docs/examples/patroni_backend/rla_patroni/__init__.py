"""A backend for Patroni, on rla's public API.

rla.py is the backend, cluster.py turns its keys into Patroni's records, and commands.py starts
Patroni's programs with it.
"""
