"""Checks that a transport does what the state machines rely on.

Write a `Harness` for the transport, and `await check_transport(harness)` under its own event loop.
The checks need no test framework, and use nothing but the harness and the clients that it makes.
They see no event and no effect: each brings about a situation in which a breach shows in a result.

    harness.py     what a transport's author supplies
    checks.py      one check for each rule of the contract
    stopwatch.py   a call that reports what its client has been told of time
    running.py     runs the checks, and words their failures
"""

from rla.transports.conformance.checks import Nonconformance
from rla.transports.conformance.harness import Harness
from rla.transports.conformance.running import CHECKS, check_transport

__all__ = ["CHECKS", "Harness", "Nonconformance", "check_transport"]
