"""Runs compose.yaml's Helios services without Docker: their commands and environments, as processes.

A service's name becomes a loopback address of its own, a mount a temporary path, and `kafka` the tests' broker.
"""

import json
import random
import re
import socket
import subprocess
import sys
import tomllib
import uuid
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
import yaml

import helios
from tests.cluster import START_S, RoleProcess, clean_environment, eventually
from tests.failures.scene import http
from tests.oracle import Oracle, assert_same

ROOT = Path(__file__).parents[2]
DOCKER = ROOT / "docker"
TOKEN = uuid.uuid4().hex


def read_compose(**variables):
    def value(match):
        name, operator, rest = match.groups()
        assert name in variables or operator == "-", rest
        return variables.get(name, rest)

    text = json.dumps(yaml.safe_load((DOCKER / "compose.yaml").read_text()))
    return json.loads(re.sub(r"\$\{(\w+):([-?])(.*?)\}", value, text))


COMPOSE = read_compose(HELIOS_ADMIN_TOKEN=TOKEN)
ROLES = {name: service for name, service in COMPOSE["services"].items() if "build" in service}


def free_addresses():
    """The services all use one port, as containers can."""
    for first in random.sample(range(10, 250, 10), 24):
        addresses = {name: f"127.0.0.{first + n}" for n, name in enumerate(ROLES)}
        try:
            for name, address in addresses.items():
                socket.create_server((address, int(ROLES[name]["environment"]["HELIOS_PORT"]))).close()
        except OSError:
            continue
        return addresses
    pytest.skip("cannot listen on the services' port at loopback addresses other than 127.0.0.1")


class Containers:
    def __init__(self, folder, kafka, exits):
        self.addresses, self.processes = free_addresses(), {}
        self._folder, self._kafka, self._exits = folder, kafka, exits
        self.graph = (DOCKER / "graph.toml").read_text().replace('"shop"', f'"shop-{uuid.uuid4().hex[:8]}"')
        (folder / "graph.toml").write_text(self.graph)

    def environment(self, name):
        mounts = {volume.split(":")[1]: volume.split(":")[0] for volume in ROLES[name]["volumes"]}
        broker = COMPOSE["services"]["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"].split("://")[1]
        environment = dict(ROLES[name]["environment"])
        for key, value in environment.items():
            if value in mounts:
                environment[key] = str(self._folder / mounts[value])
            elif value == broker:
                environment[key] = self._kafka
        environment["HELIOS_HOST"] = self.addresses[environment["HELIOS_HOST"]]
        environment["HELIOS_ADVERTISE"] = re.sub(
            r"(?<=//)[^:]+", lambda host: self.addresses[host[0]], environment["HELIOS_ADVERTISE"]
        )
        assert environment["HELIOS_KAFKA"] == self._kafka
        assert Path(environment["HELIOS_DATA_DIR"]).parent == self._folder
        return environment

    def up(self):
        for name, service in ROLES.items():
            process = RoleProcess(service["command"], self._folder / f"{name}.log", self.environment(name))
            self.processes[name] = self._exits.enter_context(closing(process))
        for name, process in self.processes.items():
            assert process.url == self.environment(name)["HELIOS_ADVERTISE"]
        for name in ROLES:
            eventually(lambda name=name: self.is_healthy(name), START_S)

    def down(self):
        for process in self.processes.values():
            assert process.stop() == 0, process.output

    def is_healthy(self, name):
        kind, program, *arguments = ROLES[name]["healthcheck"]["test"]
        assert (kind, program) == ("CMD", "python")
        environment = clean_environment(**self.environment(name), no_proxy="*")
        return (
            subprocess.run([sys.executable, *arguments], env=environment, capture_output=True).returncode == 0
        )


def test_the_services_form_a_cluster_that_outlasts_down_and_up(kafka, tmp_path):
    with ExitStack() as exits:
        containers = Containers(tmp_path, kafka, exits)
        containers.up()
        (front,) = [name for name, service in ROLES.items() if "ports" in service]
        url = f"http://{containers.addresses[front]}:{ROLES[front]['ports'][0].split(':')[-1]}"
        assert http("GET", f"{url}/v1/status").status == 401

        users, oracle = [f"u{n}" for n in range(40)], Oracle(containers.graph)
        records = [{"edge": "Click", "src": users[n % 40], "dst": n % 17, "time": n} for n in range(200)]
        records += [{"edge": "CoPurchase", "src": n % 17, "dst": n % 23, "time": n} for n in range(200)]
        oracle.add_all(records)
        headers = {"Authorization": f"Bearer {TOKEN}"}
        assert http("POST", f"{url}/v1/updates?wait=true", json=records, headers=headers).status == 200

        trail = {"query": "g.V('User').outV('Click').walks(1)"}
        assert http("PUT", f"{url}/v1/queries/trail", json=trail, headers=headers).status == 200

        def check():
            reply = http("POST", f"{url}/v1/queries/recommend/sample", json={"seeds": users}, headers=headers)
            assert_same(reply.json(), oracle.answer("recommend", users))
            with helios.Client(url, token=TOKEN) as client:
                status = eventually(lambda: (status := client.status())["ready"] and status)
                assert client.walks("trail", users).offsets.tolist() == list(range(0, 81, 2))
            assert status["shards"] == 2
            assert {worker["id"] for worker in status["workers"]} == ROLES.keys()

        check()
        containers.down()
        assert not containers.is_healthy(front)
        containers.up()
        check()


def test_one_address_is_published_on_loopback_and_a_token_is_required():
    services = COMPOSE["services"].values()
    assert [port for service in services for port in service.get("ports", [])] == ["127.0.0.1:8080:8080"]
    with pytest.raises(AssertionError, match="set HELIOS_ADMIN_TOKEN"):
        read_compose()


def test_every_service_has_a_health_check_and_a_volume_of_its_own():
    for name, service in COMPOSE["services"].items():
        assert service["healthcheck"]["test"]
        assert name in COMPOSE["volumes"]
        assert any(volume.startswith(f"{name}:") for volume in service["volumes"])


def test_the_image_gets_every_package_and_does_not_run_as_root():
    dockerfile = (DOCKER / "Dockerfile").read_text()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = {"pyproject.toml", project["project"]["readme"]}
    needed |= set(project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"])
    copied = {
        path for line in re.findall(r"^COPY (?!--)(.*) \S+$", dockerfile, re.M) for path in line.split()
    }
    assert needed <= copied
    assert copied <= set(re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M))
    assert int(re.findall(r"^USER (\d+)", dockerfile, re.M)[-1]) > 0
