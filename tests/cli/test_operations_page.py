"""The operations page: its commands run as written, and its limits are the code's."""

import re

import pytest

from rla.core.cluster.protocol.configuration import MOST_PENDING
from rla.core.codec import limits
from rla.core.configuration import MOST_VOTES
from rla.transports.tuning import PRODUCTION
from rla.transports.wire import frames as wire
from rla.transports.wire import views as packing
from tests import manual
from tests.transports.loopback import Ports

PAGE = manual.page("docs/operations.md")
REHEARSALS = {
    title: "".join(scripts)
    for title, text in manual.sections(PAGE).items()
    if (scripts := manual.blocks(text, "sh"))
}


def test_every_procedure_can_be_rehearsed():
    assert len(REHEARSALS) == 6 and "Upgrading" in REHEARSALS


@pytest.mark.parametrize("title", REHEARSALS)
def test_a_section_works_on_its_own(title, tmp_path):
    with Ports() as ports:
        addresses = " ".join(ports.take() for _ in range(4))
        variables = {"REHEARSAL_ADDRESSES": addresses, "RLA_TLS_CA": "of the reader's own cluster"}
        assert manual.run_shell(REHEARSALS[title], tmp_path, variables, cwd=manual.ROOT)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["stderr", "stdout"]


def test_the_table_of_limits_is_true():
    def mib(size):
        return f"{size / limits.MIB:g} MiB"

    timings = PRODUCTION.timings
    rows = re.findall(r"^\| (.*?) \| (\d.*?) \|", PAGE.partition("## Limits")[2], re.MULTILINE)
    assert dict(rows) == {
        "a value, or one element of a set": mib(limits.VALUE_BYTES),
        "a value in a `CASMap` or a `CASRegister`": f"{mib(limits.VALUE_BYTES)} less 4 KiB",
        "a key of a `CASMap`, encoded": f"{limits.KEY_BYTES:,} bytes",
        "an object's live data": mib(limits.OBJECT_BYTES),
        "an object, with its tombstones and overwritten data": mib(3 * limits.OBJECT_BYTES),
        "a name, in UTF-8": f"{limits.NAME_BYTES:,} bytes",
        "nesting of types and lattices": f"{limits.NESTING} levels",
        "a type's description": f"{limits.TYPE_CHARS:,} characters",
        "membership changes under way": f"{MOST_PENDING}",
        "a member's votes": f"{MOST_VOTES:,}",
        "connections to a replica": f"{PRODUCTION.connections:,}",
        "a frame": mib(wire.FRAME_BYTES),
        "a message": mib(wire.MESSAGE_BYTES),
        "a cluster's membership record": mib(packing.VIEW_BYTES),
        "data queued for one peer": mib(PRODUCTION.queue_bytes),
        "connecting, or a TLS handshake": f"{timings.handshake:g} s",
        "looking up a host name": f"{timings.lookup:g} s",
        "silence from a replica that answers a new connection": f"{timings.trial_after:g} s",
        "silence from a replica that answers none": f"{timings.silence:g} s",
        "an unused connection, or a new one that says nothing": f"{timings.idle:g} s",
        "changes queued for the disk": f"{PRODUCTION.backlog:,}",
    }
