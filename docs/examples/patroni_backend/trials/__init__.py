"""Runs of the backend with real replicas, Patroni and PostgreSQL, all on loopback.

failover.py is our own run, and behave_suite.py runs Patroni's. Neither is installed.
"""
