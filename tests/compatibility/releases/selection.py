"""Which of each release's tests are about public behaviour.

Leave a test out only for what docs/compatibility.md calls private, or for an error that has become
a success. Any other failure is a broken promise.
"""

from typing import NamedTuple


class Release(NamedTuple):
    commit: str
    paths: str  # under its tests/
    left_out: dict[str, str]  # for each reason, how the ids of the tests begin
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

_FIRST = Release(
    "313ab1f",
    _IN_BOTH + "core/test_values.py",
    {
        "it reads or patches something private": """
            adt/test_counter.py::test_it_grows_with_clients_and_not_with_adds
            cli/test_options.py::test_simulate_passes_on_its_options
            test_docs.py::test_links_lead_somewhere
            transports/test_trio.py::test_closing_lets_a_contended_update_go_on
        """,
        "it expects a client to run trio on a thread": """
            test_imports.py::test_a_network_client_loads_its_event_loop
            transports/test_asyncio.py::test_tasks_that_are_ready_together_form_one_batch
            transports/test_asyncio.py::test_cancellation_reaches_the_state_machine
            transports/test_asyncio.py::test_cancelling_the_block_ends_the_thread
            transports/test_blocking.py::test_closing_fails_the_calls_of_other_threads
            transports/test_blocking.py::test_a_failure_of_the_background_thread
        """,
        "it expects the wording of an error": """
            core/test_values.py::test_type_arguments_are_part_of_the_type
        """,
        "an int for a float, a union, and a call in a forked child are now accepted": """
            adt/test_handles.py::test_a_bad_value_is_refused_before_anything_is_sent
            core/test_values.py::test_a_type_that_would_not_come_back_equal_is_refused[cls6-
            transports/test_blocking.py::test_a_program_survives_fork_and_ctrl_c
        """,
    },
    passes=508,
)

_SECOND = Release(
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
    {
        "it reads or patches something private": """
            cli/test_options.py::test_simulate_passes_on_its_options
            cli/test_signals.py::test_no_command_runs_an_event_loop
            test_docs.py::test_links_lead_somewhere
            transports/test_asyncio.py::test_closing_lets_a_contended_update_go_on
            transports/test_blocking.py::test_closing_lets_a_contended_update_go_on
            transports/test_blocking.py::test_a_lone_caller_runs_the_loop_itself
            transports/test_blocking.py::test_a_signal_handler_may_call
            transports/test_drivers.py::test_a_timer_is_never_early
            transports/test_node.py::test_a_malformed_envelope
            transports/test_trio.py::test_a_replica_that_reads_nothing
            transports/test_trio.py::test_closing_lets_a_contended_update_go_on
        """,
        "it counts or drops private messages": """
            adt/test_cas.py::test_a_read_takes_one_round_a_change_two_and_the_next_change_one
            adt/test_election.py::test_a_watcher_sees_a_leader_die_and_then_waits_quietly
            adt/test_watch.py::test_a_lost_hint_only_delays_a_watch
        """,
        "`rla get` now reads every object": """
            cli/test_objects.py::test_the_wrong_command_names_the_right_ones[counter
            cli/test_objects.py::test_the_wrong_command_names_the_right_ones[flag
            cli/test_objects.py::test_the_wrong_command_names_the_right_ones[ma
            cli/test_objects.py::test_the_wrong_command_names_the_right_ones[set
            cli/test_objects.py::test_an_object_with_no_command_of_its_own_can_be_watched
        """,
        "it takes the parent of `rla lock`'s command for `rla`, and not for its supervisor": """
            cli/test_lock.py::test_the_command_does_not_outlive_a_killed_rla
        """,
        "it expects that no handle, method or backup format is ever added": """
            adt/test_blocking_twins.py::test_every_handle_has_a_twin
            adt/test_blocking_twins.py::test_every_method_has_a_plain_twin_with_the_same_parameters[Client]
            cli/test_backups.py::test_a_bad_backup_loads_nothing
        """,
    },
    passes=1055,
)

RELEASES = [_FIRST, _SECOND]
