"""Which of each release's tests are about public behaviour."""

from typing import NamedTuple


class Release(NamedTuple):
    commit: str
    paths: str  # under its tests/
    left_out: dict[str, str]  # each test's id, or how it begins, with the reason
    passes: int  # a test is skipped if it needs a private name that is gone, but so many must run


_IN_BOTH = """
    adt test_docs.py test_examples.py test_imports.py typing/test_downstream.py
    core/test_agreement.py core/test_configuration.py core/test_knowledge.py core/test_laws.py
    core/test_theorems.py
    cli/test_backups.py cli/test_browse.py cli/test_members.py cli/test_membership_accidents.py
    cli/test_objects.py cli/test_options.py cli/test_serve.py cli/test_text_input.py
    transports/test_asyncio.py transports/test_blocking.py transports/test_memory.py
    transports/test_tls.py transports/test_trio.py
"""

RELEASES = [
    Release("313ab1f", _IN_BOTH + "core/test_values.py", {}, 0),
    Release(
        "f517ca3",
        _IN_BOTH
        + """
        test_recipes.py test_web_service.py core/encoding/test_values.py
        core/cluster/client/test_refusals.py
        cli/test_certs.py cli/test_delete.py cli/test_lock.py cli/test_lost_contact.py
        cli/test_maps.py cli/test_moves_and_rollbacks.py cli/test_signals.py cli/test_streams.py
        transports/test_ctrl_c.py transports/test_drivers.py transports/test_group.py
        transports/test_gunicorn.py transports/test_locks.py transports/test_memory_blocking.py
        transports/test_node.py transports/test_restoring.py transports/test_tls_operation.py
        """,
        {},
        0,
    ),
]
