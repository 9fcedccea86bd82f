"""One real KRaft node on loopback."""

import base64
import socket
import subprocess
import time
import uuid
from contextlib import ExitStack
from pathlib import Path

from tests.broker.jars import kafka_jars

START_TIMEOUT_S = 120

SETTINGS = {
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "INTERNAL",
    "offsets.topic.replication.factor": 1,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 1,
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": 1000,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "log.cleaner.dedupe.buffer.size": 8 << 20,
    "log.index.size.max.bytes": 1 << 20,
    "log.retention.check.interval.ms": 5000,
    "log.segment.delete.delay.ms": 1000,
    # After a kill, the node's new process must wait out its old session.
    "broker.session.timeout.ms": 4000,
    "broker.heartbeat.interval.ms": 500,
    "num.network.threads": 2,
    "num.io.threads": 4,
}


def new_cluster_id():
    return base64.urlsafe_b64encode(b"h" + uuid.uuid4().bytes[1:]).decode().rstrip("=")


def free_ports(count):
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


class LocalBroker:
    """Keeps its data in `folder`, across restarts. As a context manager it starts, and is killed at the end.

    `sasl=(user, password)` requires SASL PLAIN. With `tls`, clients must trust the file `certificate`.
    Until it starts, `settings`, `class_path` and `cluster_id` may be changed.
    """

    def __init__(self, folder, port=None, sasl=None, tls=False):
        self.class_path = [f"{kafka_jars()}/*"]
        self._folder = Path(folder)
        self._sasl, self._tls = sasl, tls
        self._process = None
        free_port, self._internal_port, self._controller_port = free_ports(3)
        self.port = port or free_port
        self.bootstrap = f"127.0.0.1:{self.port}"
        self.certificate = self._folder / "broker.pem"
        self.output = self._folder / "broker.log"
        self.cluster_id, self.settings = new_cluster_id(), {}

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    @property
    def pid(self):
        return self._process.pid

    def start(self):
        self._folder.mkdir(parents=True, exist_ok=True)
        config = self._folder / "server.properties"
        config.write_text("".join(f"{key}={value}\n" for key, value in self._settings().items()))
        with self.output.open("w") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            if not (self._folder / "data" / "meta.properties").exists():
                command = self._java("kafka.tools.StorageTool", "format", "-t", self.cluster_id, "-c", config)
                if subprocess.run(command, **streams).returncode:
                    raise self._failure()
            self._process = subprocess.Popen(self._java("kafka.Kafka", config), **streams)
        try:
            self._wait_until_started()
        except BaseException:
            self.kill()
            raise

    def stop(self):
        """Shut down in good order."""
        if self._process:
            self._process.terminate()
            try:
                self._process.wait(30)
            finally:
                self.kill()

    def kill(self):
        if self._process:
            self._process.kill()
            self._process.wait()
            self._process = None

    def restart(self):
        self.stop()
        self.start()

    def wait(self):
        return self._process.wait()

    def last_output(self):
        """Its last complaints, and then its last lines of any kind."""
        lines = [line[:300] for line in self.output.read_text(errors="replace").splitlines()]
        complaints = [line for line in lines if " WARN " in line or " ERROR " in line]
        return "\n".join([f"{self.output}:", *complaints[-15:], "...", *lines[-25:]])

    def _wait_until_started(self):
        deadline = time.monotonic() + START_TIMEOUT_S
        while "Kafka Server started" not in self.output.read_text(errors="replace"):
            if self._process.poll() is not None or time.monotonic() > deadline:
                raise self._failure()
            time.sleep(0.1)

    def _failure(self):
        return RuntimeError(f"Kafka did not start:\n{self.output.read_text(errors='replace')[-3000:]}")

    def _java(self, *arguments):
        # The quick compiler alone starts sooner and leaves the cores to the tests.
        options = ["-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]
        return ["java", *options, "-cp", ":".join(self.class_path), *map(str, arguments)]

    def _settings(self):
        protocol = ("SASL_" if self._sasl else "") + ("SSL" if self._tls else "PLAINTEXT")
        advertised = f"CLIENT://{self.bootstrap},INTERNAL://127.0.0.1:{self._internal_port}"
        settings = SETTINGS | {
            "node.id": 1,
            "log.dirs": self._folder / "data",
            "controller.quorum.voters": f"1@127.0.0.1:{self._controller_port}",
            "listeners": f"{advertised},CONTROLLER://127.0.0.1:{self._controller_port}",
            "advertised.listeners": advertised,
            "listener.security.protocol.map": f"CLIENT:{protocol},INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT",
        }
        if self._sasl:
            user, password = self._sasl
            settings["sasl.enabled.mechanisms"] = "PLAIN"
            settings["listener.name.client.plain.sasl.jaas.config"] = (
                f'org.apache.kafka.common.security.plain.PlainLoginModule required user_{user}="{password}";'
            )
        if self._tls:
            settings |= {"ssl.keystore.type": "PEM", "ssl.keystore.location": self._keystore()}
        return settings | self.settings

    def _keystore(self):
        key, keystore = self._folder / "broker.key", self._folder / "keystore.pem"
        if not keystore.exists():
            request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2"]
            names = ["-subj", "/CN=127.0.0.1", "-addext", "subjectAltName=IP:127.0.0.1"]
            files = ["-keyout", key, "-out", self.certificate]
            subprocess.run(request + names + files, check=True, capture_output=True)
            keystore.write_text(key.read_text() + self.certificate.read_text())
        return keystore
