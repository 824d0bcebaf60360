"""released_transport/ holds a transport and its harness as the first releases had them. They drive
the state machines by hand, and match the effects exhaustively. Never edit them."""

from pathlib import Path

from rla.transports.conformance import CHECKS
from tests.test_examples import output_of


def test_a_transport_written_for_an_earlier_release_still_conforms():
    script = Path(__file__).with_name("released_transport") / "check_asyncio_transport.py"
    assert output_of(script) == [f"passed: {check}" for check in CHECKS]
