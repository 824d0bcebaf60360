"""Clients that record a history. Each keeps to one node, whatever Patroni says of that node, so
that a second primary would be both seen and written to."""

import itertools
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from threading import Thread

import psycopg
from psycopg.rows import TupleRow

from trials.history import Commit, History, Term
from trials.nodes import Node

_INTERVAL = 0.02  # between a client's statements


class Clients:
    """They run for as long as the process does."""

    def __init__(self, nodes: Iterable[Node], *, synchronous: bool) -> None:
        self.history = History()
        self._rows, self._synchronous = itertools.count(), synchronous
        for node, work in itertools.product(nodes, (self._observe, self._write)):
            Thread(target=self._keep_connected, args=(node, work), daemon=True).start()

    def _keep_connected(
        self, node: Node, work: Callable[[str, psycopg.Connection[TupleRow]], None]
    ) -> None:
        while True:
            with suppress(psycopg.Error), node.connect() as connection:
                work(node.name, connection)
            time.sleep(5 * _INTERVAL)

    def _observe(self, node: str, connection: psycopg.Connection[TupleRow]) -> None:
        _await_promotion(connection)
        self.history.terms.append(term := Term(node, now := time.monotonic(), now))
        while True:
            time.sleep(_INTERVAL)
            asked = time.monotonic()
            connection.execute("SELECT 1")
            term.end = asked

    def _write(self, node: str, connection: psycopg.Connection[TupleRow]) -> None:
        _await_promotion(connection)
        if not self._synchronous:
            connection.execute("SET synchronous_commit = local")
        connection.execute("CREATE TABLE IF NOT EXISTS commits (id bigint PRIMARY KEY)")
        for row in self._rows:
            connection.execute("INSERT INTO commits VALUES (%s)", [row])
            self.history.commits.append(Commit(row, node, time.monotonic()))
            time.sleep(_INTERVAL)


def _await_promotion(connection: psycopg.Connection[TupleRow]) -> None:
    while connection.execute("SELECT pg_is_in_recovery()").fetchone() == (True,):
        time.sleep(_INTERVAL)
