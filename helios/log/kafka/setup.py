"""Creates Kafka topics, and restores their settings, within what the cluster allows."""

import time
from collections.abc import Mapping

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    NewTopic,
)

from helios.errors import Unavailable
from helios.log.interface import MAX_MESSAGE_BYTES, Address, TopicOptions
from helios.log.kafka.admin import CHANGE_TIMEOUTS, REFUSALS, REQUEST_TIMEOUT_S
from helios.log.kafka.settings import Settings, error_of, logger
from helios.log.kafka.topics import Topics

DEFAULT_REPLICATION = 3

# Kafka frees whole segments, and never the open one. Operators may change these.
_SEGMENTS = {"segment.bytes": str(64 << 20), "segment.ms": str(6 * 3600 * 1000)}
_MESSAGE_SIZE = "max.message.bytes"
_BAD_SETTING = (KafkaError.POLICY_VIOLATION, KafkaError.INVALID_CONFIG, KafkaError.INVALID_REQUEST)


def kept_for(retention_s: int | None) -> dict[str, str]:
    return {
        "cleanup.policy": "delete",
        "retention.ms": str(-1 if retention_s is None else retention_s * 1000),
        "retention.bytes": "-1",
    }


class TopicSetup:
    def __init__(self, settings: Settings, topics: Topics, options: TopicOptions) -> None:
        self._settings, self._topics, self._admin, self._options = settings, topics, topics.admin, options
        self._warned: set[str] = set()

    def ensure(self, topic: str, partitions: int, config: Mapping[str, str], restore: bool = True) -> None:
        """With `restore`, a topic that exists is given this config too."""
        name = self._topics.name(topic)
        config = {_MESSAGE_SIZE: str(MAX_MESSAGE_BYTES), **self._options.config, **config}
        created = not self._topics.partitions(topic) and self._create(name, partitions, _SEGMENTS | config)
        if created:
            self._await_leaders(topic, partitions)
        elif restore:
            self._restore(name, config)
            self._check_replication(name)
        if self._topics.partitions(topic) < partitions:
            self._grow(name, partitions)
            self._await_leaders(topic, partitions)

    def _create(self, name: str, partitions: int, config: dict[str, str]) -> bool:
        """False if someone else was first."""
        copies, refusal = self._options.replication or DEFAULT_REPLICATION, None
        with self._admin.asking(f"create the topic {name}") as client:
            while True:
                new = NewTopic(name, partitions, copies, config=config)
                try:
                    client.create_topics([new], **CHANGE_TIMEOUTS)[name].result()
                    break
                except KafkaException as exception:
                    code = error_of(exception).code()
                    if code == KafkaError.TOPIC_ALREADY_EXISTS:
                        return False
                    # The controller counts a broker that is down, which a list of brokers would leave out.
                    if (
                        code == KafkaError.INVALID_REPLICATION_FACTOR
                        and not self._options.replication
                        and copies > 1
                    ):
                        copies -= 1
                    elif code in _BAD_SETTING and refusal is None:
                        config, refusal = _required(config), error_of(exception)
                    else:
                        raise
        if refusal is not None:
            self._warn_of_segments(refusal)
        return True

    def _restore(self, name: str, config: dict[str, str]) -> None:
        def describe(client: AdminClient, timeout_s: float) -> dict[str, str]:
            (answer,) = client.describe_configs(
                [ConfigResource("topic", name)], request_timeout=timeout_s
            ).values()
            return {key: entry.value for key, entry in answer.result().items()}

        found = self._admin.ask(f"read the settings of the topic {name}", describe)
        changes = {key: value for key, value in config.items() if found.get(key) != value}
        # Producers may have come to rely on a higher limit.
        if (
            _MESSAGE_SIZE not in self._options.config
            and int(found.get(_MESSAGE_SIZE) or 0) > MAX_MESSAGE_BYTES
        ):
            del changes[_MESSAGE_SIZE]
        required = _required(changes)
        optional = {key: value for key, value in changes.items() if key not in required}
        with self._admin.asking(f"set {_listed(required or optional)} on the topic {name}") as client:
            _alter(client, name, required)
            if required:
                logger.warning("changed the topic %s to %s", name, _listed(required))
            try:
                _alter(client, name, optional)
            except KafkaException as exception:
                if error_of(exception).code() not in REFUSALS:
                    raise
                self._warn_of_segments(error_of(exception))

    def _check_replication(self, name: str) -> None:
        found = self._admin.ask(f"describe the topic {name}", lambda client, s: client.list_topics(name, s))
        wanted = self._options.replication or min(DEFAULT_REPLICATION, len(found.brokers))
        copies = min((len(each.replicas) for each in found.topics[name].partitions.values()), default=wanted)
        if copies < wanted:
            self._warn_once(
                name,
                f"the topic {name} has a replication of {copies}, not {wanted}; Helios sets that only on a new "
                "topic, so raise it with kafka-reassign-partitions",
            )

    def _grow(self, name: str, partitions: int) -> None:
        with self._admin.asking(f"give the topic {name} {partitions} partitions") as client:
            grown = NewPartitions(name, partitions)
            try:
                client.create_partitions([grown], **CHANGE_TIMEOUTS)[name].result()
            except KafkaException as exception:
                if error_of(exception).code() != KafkaError.INVALID_PARTITIONS:  # Someone else was first.
                    raise

    def _await_leaders(self, topic: str, partitions: int) -> None:
        deadline = time.monotonic() + REQUEST_TIMEOUT_S
        while True:
            try:
                self._topics.ends(Address(topic, partition) for partition in range(partitions))
                return
            except Unavailable:
                if time.monotonic() > deadline:
                    raise
            time.sleep(0.01)

    def _warn_of_segments(self, refusal: KafkaError) -> None:
        self._warn_once(
            "segments",
            "Kafka refuses the topics' segment settings, so its own apply, and trimmed records may keep their "
            f"space for longer: {self._settings.redact(refusal.str())}",
        )

    def _warn_once(self, subject: str, message: str) -> None:
        if subject not in self._warned:
            self._warned.add(subject)
            logger.warning("%s", message)


def _required(config: Mapping[str, str]) -> dict[str, str]:
    return {key: value for key, value in config.items() if not key.startswith("segment.")}


def _listed(config: Mapping[str, str]) -> str:
    return ", ".join(f"{key}={value}" for key, value in config.items())


def _alter(client: AdminClient, name: str, config: Mapping[str, str]) -> None:
    if config:
        entries = [ConfigEntry(*each, incremental_operation=AlterConfigOpType.SET) for each in config.items()]
        resource = ConfigResource("topic", name, incremental_configs=entries)
        client.incremental_alter_configs([resource], request_timeout=REQUEST_TIMEOUT_S)[resource].result()
