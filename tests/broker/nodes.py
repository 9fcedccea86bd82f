"""Several real KRaft nodes on loopback, each a broker and a controller."""

import json
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from tests.broker.local import START_TIMEOUT_S, LocalBroker, free_ports, new_cluster_id

_LISTENERS = ("CLIENT", "INTERNAL", "CONTROLLER", "DETOUR")


class LocalBrokers:
    """`nodes` goes by node ID, from 1. As a context manager it starts them, and kills them at the end.

    A client that starts at a node's `detours` address reaches every node through its own such address.
    Nothing listens there until a test puts a proxy between the pair's two ports.
    """

    def __init__(self, folder, count=3, port=None):
        ids, spare = range(1, count + 1), iter(free_ports((len(_LISTENERS) + 1) * count))
        ports = {id: {name: next(spare) for name in _LISTENERS} for id in ids}
        self.detours = {id: (next(spare), ports[id]["DETOUR"]) for id in ids}
        shared = {
            "controller.quorum.voters": ",".join(f"{id}@127.0.0.1:{ports[id]['CONTROLLER']}" for id in ids),
            "listener.security.protocol.map": ",".join(f"{name}:PLAINTEXT" for name in _LISTENERS),
            "offsets.topic.replication.factor": min(3, count),
            "transaction.state.log.replication.factor": min(3, count),
            "transaction.state.log.min.isr": 2 if count > 2 else 1,
            "transaction.state.log.num.partitions": count,
        }
        self.nodes, cluster_id = {}, new_cluster_id()
        for id, own in ports.items():
            own["CLIENT"] = port + id - 1 if port else own["CLIENT"]
            node = self.nodes[id] = LocalBroker(Path(folder, f"node-{id}"), own["CLIENT"])
            advertised = {"CLIENT": own["CLIENT"], "INTERNAL": own["INTERNAL"], "DETOUR": self.detours[id][0]}
            listeners = {"listeners": _listing(own), "advertised.listeners": _listing(advertised)}
            node.cluster_id, node.settings = cluster_id, shared | listeners | {"node.id": id}
        self.bootstrap = ",".join(node.bootstrap for node in self.nodes.values())

    def __enter__(self):
        try:
            with ThreadPoolExecutor(len(self.nodes)) as pool:  # None starts without a majority.
                list(pool.map(LocalBroker.start, self.nodes.values()))
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for node in self.nodes.values():
            node.kill()

    def admin(self):
        return AdminClient({"bootstrap.servers": self.bootstrap, "log_level": 0})

    def leader(self, topic, partition=0):
        return self.admin().list_topics(topic, 30).topics[topic].partitions[partition].leader

    def controller(self):
        """The active one. Brokers name any node as the controller, so this reads a node's own notes."""
        notes = self.nodes[1].output.parent / "data" / "__cluster_metadata-0" / "quorum-state"
        return json.loads(notes.read_text())["leaderId"]

    def wait_until_in_sync(self):
        """Until every node has caught up, and says that the others have."""
        deadline = time.monotonic() + START_TIMEOUT_S
        while not all(map(self._sees_all_in_sync, self.nodes.values())):
            assert time.monotonic() < deadline, "the replicas never caught up"
            time.sleep(0.2)

    def last_output(self):
        return "\n".join(node.last_output() for node in self.nodes.values())

    def restart_in_turn(self):
        for node in self.nodes.values():
            node.restart()
            self.wait_until_in_sync()

    @contextmanager
    def frozen(self, *ids):
        self.send(signal.SIGSTOP, *ids)
        try:
            yield
        finally:
            self.send(signal.SIGCONT, *ids)

    def send(self, number, *ids):
        for id in ids:
            os.kill(self.nodes[id].pid, number)

    def _sees_all_in_sync(self, node):
        with suppress(KafkaException):
            seen = AdminClient({"bootstrap.servers": node.bootstrap, "log_level": 0}).list_topics(timeout=2)
            partitions = [each for topic in seen.topics.values() for each in topic.partitions.values()]
            return len(seen.brokers) == len(self.nodes) and all(
                each.leader > 0 and len(each.isrs) == len(each.replicas) for each in partitions
            )
        return False


def _listing(ports):
    return ",".join(f"{name}://127.0.0.1:{port}" for name, port in ports.items())
