"""What each file in deploy/ would run, as far as plain processes can stand in for its engine."""

import json
import re
import shlex
from pathlib import Path
from typing import NamedTuple

import yaml

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "deployment.md").read_text()


class Replica(NamedTuple):
    host: str  # as the engine's DNS would name it
    command: list[str]
    variables: dict[str, str]
    volume: str  # the path that outlives a restart
    live: str | list[str]  # each probe is a URL's ":port/path", or a command
    ready: str | list[str]


class Deployment(NamedTuple):
    certs: list[str]  # the command that fills /etc/rla
    replicas: list[Replica]


def read(name):
    return (ROOT / "deploy" / name).read_text()


def image():
    """The instructions of the Dockerfile's last stage."""
    lines = read("Dockerfile").replace("\\\n", " ").rpartition("\nFROM ")[2].splitlines()[1:]
    found = dict(line.split(" ", 1) for line in lines if line and not line.startswith("#"))
    variables = dict(pair.split("=", 1) for pair in shlex.split(found["ENV"]))
    assert variables.pop("PATH").startswith("/opt/rla/bin:")
    return found | {
        "ENV": variables,
        "ENTRYPOINT": json.loads(found["ENTRYPOINT"]),
        "CMD": json.loads(found["CMD"]),
        "HEALTHCHECK": json.loads(found["HEALTHCHECK"].partition(" CMD ")[2]),
    }


def compose():
    base, services = image(), yaml.safe_load(read("compose.yaml"))["services"]
    certs, replicas = services.pop("certs"), []
    for name, service in services.items():
        mounts = dict(reversed(volume.split(":")[:2]) for volume in service["volumes"])
        assert f"{mounts.pop('/etc/rla')}:/etc/rla" in certs["volumes"]
        assert "certs" in service["depends_on"] and service["image"] == certs["image"]
        command = base["ENTRYPOINT"] + service.get("command", base["CMD"])
        variables = base["ENV"] | service["environment"]
        ready = shlex.split(service["healthcheck"]["test"])
        replicas.append(Replica(name, command, variables, *mounts, base["HEALTHCHECK"], ready))
    assert len({service["volumes"][0] for service in services.values()}) == len(services)
    return Deployment(base["ENTRYPOINT"] + certs["command"], replicas)


def kubernetes():
    base = image()
    parts = {each["kind"]: each for each in yaml.safe_load_all(read("kubernetes.yaml"))}
    stateful, service = parts["StatefulSet"]["spec"], parts["Service"]
    labels, (container,) = (
        stateful["template"]["metadata"]["labels"],
        stateful["template"]["spec"]["containers"],
    )
    # With any of these otherwise, the pods would never find each other, or never all start.
    assert stateful["podManagementPolicy"] == "Parallel"
    assert stateful["serviceName"] == service["metadata"]["name"]
    assert service["spec"]["publishNotReadyAddresses"] and service["spec"]["clusterIP"] == "None"
    assert service["spec"]["selector"] == stateful["selector"]["matchLabels"] == labels
    assert parts["PodDisruptionBudget"]["spec"]["selector"]["matchLabels"] == labels
    # With either of these otherwise, an update could stop a pod while another is down.
    assert stateful["updateStrategy"] == {"type": "OnDelete"}
    assert parts["PodDisruptionBudget"]["spec"]["maxUnavailable"] == 1

    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    startup, live, ready = (
        f":{ports[get['port']]}{get['path']}"
        for get in (container[f"{k}Probe"]["httpGet"] for k in ("startup", "liveness", "readiness"))
    )
    assert startup == live
    mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    volume = mounts[stateful["volumeClaimTemplates"][0]["metadata"]["name"]]
    replicas = []
    for ordinal in range(stateful["replicas"]):
        pod = f"{parts['StatefulSet']['metadata']['name']}-{ordinal}"
        variables = expanded(container["env"], {"name": pod, "namespace": "default"})
        host = f"{pod}.{stateful['serviceName']}.default.svc"
        command = base["ENTRYPOINT"] + container["args"]
        replicas.append(Replica(host, command, base["ENV"] | variables, volume, live, ready))
    certs = re.search(r"^rla certs tls (\S*\{0,1,2\}\S*)$", PAGE, re.M)[1]
    hosts = [certs.replace("{0,1,2}", number) for number in "012"]
    return Deployment(["rla", "certs", mounts["tls"], *hosts], replicas)


def expanded(entries, metadata):
    """As in Kubernetes, $(NAME) is a variable that stands earlier in the list."""
    variables = {}
    for entry in entries:
        if source := entry.get("valueFrom"):
            value = metadata[source["fieldRef"]["fieldPath"].removeprefix("metadata.")]
        else:
            value = re.sub(r"\$\((\w+)\)", lambda name: variables[name[1]], entry["value"])
        variables[entry["name"]] = value
    return variables


def systemd():
    unit = dict(re.findall(r"^(\w+)=(.*)", read("rla.service"), re.M))
    assert f"`{unit['EnvironmentFile']}`" in PAGE
    lines = [unit["Environment"], *re.search(r"^```ini\n(.*?)^```", PAGE, re.M | re.S)[1].split()]
    first = dict(line.split("=", 1) for line in lines)
    hosts = [address.partition(":")[0] for address in first["RLA_FOUNDERS"].split(",")]
    command, replicas = unit["ExecStart"].removeprefix("/opt/rla/bin/").split(), []
    for host in hosts:
        own = {k: v.replace(hosts[0], host) for k, v in first.items() if k != "RLA_FOUNDERS"}
        volume = f"/var/lib/{unit['StateDirectory']}"
        replicas.append(Replica(host, command, first | own, volume, ":9401/live", ":9401/ready"))
    return Deployment(["rla", "certs", "/etc/rla", *hosts], replicas)
