"""Three replica processes on loopback, which speak TLS."""

import json
import signal
import subprocess
import sys
from pathlib import Path

from rla.transports.blocking import TLS, connect

RLA = (sys.executable, "-m", "rla.cli")


class Replicas:
    def __init__(self, folder: Path) -> None:
        self._folder, self._started = folder, 0
        self._running: dict[str, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> "Replicas":
        certs = [*RLA, "certs", str(self._folder / "certs"), "127.0.0.1"]
        subprocess.run(certs, check=True, stdout=subprocess.DEVNULL)
        try:
            founders = [self._start() for _ in range(3)]
            ca, cert, key = self.client_files.values()
            self.client = connect(founders, tls=TLS(ca=ca, cert=cert, key=key), timeout=30)
            self.client.plain.init(founders)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        for address in self.addresses:
            self._kill(address)

    @property
    def addresses(self) -> list[str]:
        return list(self._running)

    @property
    def client_files(self) -> dict[str, str]:
        """As Patroni's configuration names them."""
        return self._files("client")

    def replace(self, old: str) -> None:
        """Put a blank replica at a new address in the place of `old`, and kill that one."""
        command = [*RLA, "member", "replace", old, self._start(), "--cluster", old]
        subprocess.run(command + self._options("client"), check=True, stdout=subprocess.DEVNULL)
        self._kill(old)

    def freeze(self) -> None:
        for process in self._running.values():
            process.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        for process in self._running.values():
            process.send_signal(signal.SIGCONT)

    def _start(self) -> str:
        self._started += 1
        data = self._folder / f"replica-{self._started}"
        command = [*RLA, "serve", "--listen", "127.0.0.1:0", "--data", str(data), "--json"]
        with data.with_suffix(".log").open("w") as log:
            process = subprocess.Popen(
                command + self._options("127.0.0.1"), stdout=subprocess.PIPE, stderr=log
            )
        assert process.stdout
        if not (ready := process.stdout.readline()):
            raise RuntimeError(f"a replica did not start: see {log.name}")
        address: str = json.loads(ready)["address"]
        self._running[address] = process
        return address

    def _kill(self, address: str) -> None:
        with self._running.pop(address) as process:
            process.kill()

    def _files(self, holder: str) -> dict[str, str]:
        files = {"cacert": "ca.pem", "cert": f"{holder}.pem", "key": f"{holder}.key"}
        return {name: str(self._folder / "certs" / file) for name, file in files.items()}

    def _options(self, holder: str) -> list[str]:
        ca, cert, key = self._files(holder).values()
        return ["--tls-ca", ca, "--tls-cert", cert, "--tls-key", key]
