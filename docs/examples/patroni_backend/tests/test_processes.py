"""The settings, the watch and the two commands, with replica processes."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from patroni.exceptions import PatroniFatalException
from patroni.postgresql.mpp import get_mpp
from rla_patroni.rla import Rla
from trials.replicas import Replicas


@pytest.fixture(scope="module")
def section(tmp_path_factory):
    with Replicas(tmp_path_factory.mktemp("replicas")) as replicas:
        yield {"hosts": replicas.addresses, **replicas.client_files}


def node(section, name, scope):
    return Rla({**section, "name": name, "scope": scope}, get_mpp({}))


def run(program, *arguments):
    command = [Path(sys.executable).with_name(program), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, env={})
    return done.stdout + done.stderr


def test_the_watch_wakes_on_a_change_of_leader_and_not_on_a_renewal(section):
    a, b = node(section, "a", "watched"), node(section, "b", "watched")
    assert b.watch(None, 30)  # with the first value
    assert a.take_leader() and b.watch(None, 30)
    seen = a.get_cluster()
    assert a.update_leader(seen, 1) and not b.watch(seen.leader.version, 1)
    assert a.delete_leader(seen.leader) and b.watch(seen.leader.version, 30)


def test_patronictl_lists_the_members(section, tmp_path):
    a = node(section, "a", "listed")
    a.touch_member({"conn_url": "postgres://127.0.0.1:1/postgres", "state": "running"})
    a.take_leader()
    (file := tmp_path / "patroni.yml").write_text(json.dumps({"rla": section}))
    (row,) = json.loads(run("rla-patronictl", "-c", file, "list", "listed", "--format", "json"))
    assert (row["Member"], row["Role"]) == ("a", "Leader")


def test_patroni_validates_the_section(tmp_path):
    (file := tmp_path / "patroni.yml").write_text(json.dumps({"rla": {"cert": 1}}))
    complaints = run("rla-patroni", "--validate-config", file)
    assert "rla.cert 1 is not a string" in complaints and "etcd" not in complaints


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": None}, "all of cacert, cert and key"),
        ({"cacert": "missing.pem"}, "missing.pem"),
        ({"hosts": "portless"}, "portless"),
        ({"hosts": 7401}, "7401"),
    ],
)
def test_a_bad_setting_is_fatal(section, change, message):
    with pytest.raises(PatroniFatalException, match=message):
        node(section | change, "a", "bad")


def test_the_commands_import_no_rla_which_would_delay_each_start_of_postgresql():
    program = "import sys, rla_patroni.commands; print('rla' in sys.modules)"
    assert run("python", "-c", program) == "False\n"
