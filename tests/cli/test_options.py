import os
import re
import subprocess
import sys
from importlib.metadata import version

import pytest
import trustme

import rla.cli as cli
from rla.transports.trio import TLS
from tests import manual


def test_main_is_the_only_public_name():
    assert cli.__all__ == ["main"]


def test_version(rla):
    assert rla.ok("--version") == f"rla {version('rla')}\n"


def test_version_loads_no_command():
    script = "import sys, rla.cli; rla.cli.main(['--version']); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"trio", "rla.core", "prometheus_client"} & set(loaded)


@pytest.mark.parametrize(("arguments", "is_tuned"), [("", True), ("['--version']", False)])
def test_main_tunes_the_collector_only_in_a_process_of_its_own(arguments, is_tuned):
    script = (
        f"import gc, rla.cli; before = gc.get_threshold(); rla.cli.main({arguments});"
        "print(gc.get_threshold() != before, gc.isenabled())"
    )
    output = subprocess.check_output([sys.executable, "-c", script, "--version"], text=True)
    assert output.splitlines()[-1] == f"{is_tuned} True"


def test_help_lists_commands_that_all_have_help(rla):
    commands = "demo dev serve init member status put get set max counter flag ls watch backup"
    listed = rla.ok("--help")
    for command in [*commands.split(), "restore", "simulate"]:
        assert command in listed
        assert "Usage" in rla.ok(command, "-h")


@pytest.mark.parametrize("command", ["", "get", "serve", "ls", "lock", "map", "counter add"])
def test_help_shows_no_python_type(rla, command):
    shown = rla.ok(*command.split(), "--help")
    assert "--help" in shown and not re.search(r"<(bool|str|int|list|path)|\{|\[\[", shown)


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("m", "member max map"),
        ("member r", "remove replace"),
        ("serve --fo", "--founders"),
        ("map get name --j", "--json"),
        ("serve --log-level w", "warning"),
    ],
)
def test_the_shell_completes_commands_and_options(rla, monkeypatch, typed, offered):
    monkeypatch.setenv("_RLA_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", f"rla {typed}")
    monkeypatch.setenv("COMP_CWORD", str(len(typed.split())))
    assert rla.ok().split() == offered.split()


def test_bash_takes_the_completion_script():
    script = """eval "$(rla --show-completion)"; COMP_WORDS=(rla sta) COMP_CWORD=1
        _rla_completion rla; echo "${COMPREPLY[@]}" """
    variables = os.environ | manual.ENVIRONMENT
    assert subprocess.check_output(["bash", "-c", script], env=variables, text=True) == "status\n"


@pytest.mark.parametrize("position", range(4))
def test_shared_options_stand_anywhere(rla, shared, name, monkeypatch, position):
    monkeypatch.setenv("RLA_CLUSTER", "not an address")
    words = ["counter", "read", name]
    words[position:position] = ["--cluster", shared[0], "--json", "--timeout", "30"]
    assert rla.ok(*words) == f'{{"name": "{name}", "value": 0}}\n'


def test_the_last_option_holds(rla, shared, name):
    assert rla.ok("--cluster", "nonsense", "flag", "check", name, "--cluster", shared[0])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["get", "x"], "RLA_CLUSTER"),
        (["get", "x", "--cluster", "localhost"], "HOST:PORT"),
        (["get", "x", "--cluster", "127.0.0.1:0", "--timeout", "0"], "positive"),
        (["get", "x", "--cluster", "127.0.0.1:0", "--tls-ca", "ca"], "--tls-cert and --tls-key"),
        (["member", "remove", ""], "empty"),
        (["dev", "--port", "0", "--data", "kept"], "fixed --port"),
        (["stauts"], "Did you mean 'status'"),
        (["frobnicate"], "frobnicate"),
    ],
)
def test_mistakes_are_explained(rla, words, message):
    assert message in rla.fails(2, *words)


def test_tls_comes_from_options_and_from_the_environment(rla, threaded, tmp_path, monkeypatch):
    authority = trustme.CA()
    issued = authority.issue_cert("127.0.0.1")
    ca, cert, key = (tmp_path / name for name in ("ca", "cert", "key"))
    authority.cert_pem.write_to_path(ca)
    issued.cert_chain_pems[0].write_to_path(cert)
    issued.private_key_pem.write_to_path(key)
    address = threaded.start(tls=TLS(ca=ca, cert=cert, key=key))
    assert "TLS" in rla.fails(5, "init", address)
    rla.ok("--tls-ca", ca, "init", address, "--tls-cert", cert, "--tls-key", key)
    for variable, file in {"CA": ca, "CERT": cert, "KEY": key}.items():
        monkeypatch.setenv(f"RLA_TLS_{variable}", str(file))
    assert address in rla.ok("member", "list", "--cluster", address)


def test_simulate_passes_on_its_options_and_exit_code(rla, monkeypatch, tmp_path):
    calls = []
    monkeypatch.setattr("rla.verify.simulation.simulate", lambda *given: calls.append(given) or 1)
    assert rla("simulate", "--seed", 7, "--runs", 3, "--jobs", 2, "--svg", tmp_path).code == 1
    assert rla("simulate", "--swarm").code == 1
    assert calls == [(7, 3, 2, tmp_path, False), (0, 1, 1, None, True)]
