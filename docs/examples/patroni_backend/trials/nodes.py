"""A Patroni process with its PostgreSQL, on loopback."""

import json
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import psycopg
from psycopg.rows import TupleRow

from trials.replicas import Replicas

SCOPE = "trial"
TTL = 20  # the least that Patroni allows
LOOP_WAIT = 2

_PROGRAMS = Path(sys.executable).parent
_INITDB = ["data-checksums", "no-sync", {"locale": "C"}, {"encoding": "UTF8"}]
_SETTINGS = {
    "ttl": TTL,
    "loop_wait": LOOP_WAIT,
    "retry_timeout": 5,
    "synchronous_mode": True,
    "synchronous_mode_strict": True,  # with no standby, commits wait
    "maximum_lag_on_failover": 2**30,
    "postgresql": {"use_pg_rewind": True, "parameters": {"wal_keep_size": "256MB"}},
}


class Node:
    def __init__(self, name: str, folder: Path, replicas: Replicas) -> None:
        self.name, self._folder, self._replicas = name, folder, replicas
        self._port, self._api_port = _free_port(), _free_port()
        self._patroni: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        with (self._folder / f"{self.name}.log").open("a") as log:
            command = [_PROGRAMS / "rla-patroni", self._write_configuration()]
            self._patroni = subprocess.Popen(command, stdout=log, stderr=log)

    def stop(self) -> None:
        if self._patroni:
            self._patroni.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._patroni.wait(30)
        self.kill()

    def kill(self) -> None:
        """End Patroni and every process of PostgreSQL, with no chance to clean up."""
        if self._patroni:
            self._patroni.kill()
            self._patroni.wait()
            self._patroni = None
        for process in self._postgresql():
            with suppress(psutil.NoSuchProcess):
                process.kill()

    def freeze_patroni(self) -> None:
        assert self._patroni
        self._patroni.send_signal(signal.SIGSTOP)

    def freeze_replication(self) -> None:
        for (sender,) in self.query("SELECT pid FROM pg_stat_replication"):
            psutil.Process(sender).suspend()

    def patronictl(self, *arguments: str) -> None:
        command = [str(_PROGRAMS / "rla-patronictl"), "-c", str(self._write_configuration())]
        subprocess.run([*command, *arguments], check=True, stdout=subprocess.DEVNULL)

    def connect(self) -> psycopg.Connection[TupleRow]:
        return psycopg.connect(
            host="127.0.0.1", port=self._port, user="postgres", autocommit=True, connect_timeout=5
        )

    def query(self, statement: str) -> list[TupleRow]:
        with self.connect() as connection:
            return connection.execute(statement).fetchall()

    def _postgresql(self) -> list[psutil.Process]:
        data = self._folder / self.name
        with suppress(FileNotFoundError, psutil.Error):
            postmaster = psutil.Process(int((data / "postmaster.pid").read_text().split()[0]))
            if data.samefile(postmaster.cwd()):  # or the id has gone to another process
                postmaster.suspend()  # so that it starts no more children
                return [postmaster, *postmaster.children()]
        return []

    def _write_configuration(self) -> Path:
        api, address = f"127.0.0.1:{self._api_port}", f"127.0.0.1:{self._port}"
        configuration = {
            "scope": SCOPE,
            "name": self.name,
            "rla": {"hosts": self._replicas.addresses, **self._replicas.client_files},
            "restapi": {"listen": api, "connect_address": api},
            "bootstrap": {"dcs": _SETTINGS, "initdb": _INITDB},
            "watchdog": {"mode": "off"},
            "postgresql": {
                "listen": address,
                "connect_address": address,
                "data_dir": str(self._folder / self.name),
                "pgpass": str(self._folder / f"{self.name}.pgpass"),
                "basebackup": {"checkpoint": "fast"},
                "authentication": {
                    "superuser": {"username": "postgres"},
                    "replication": {"username": "replicator"},
                },
                "parameters": {"unix_socket_directories": str(self._folder)},
            },
        }
        path = self._folder / f"{self.name}.yml"
        path.write_text(json.dumps(configuration, indent=2))  # JSON is YAML
        return path


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])
