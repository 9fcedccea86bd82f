"""Kafka client properties: the user's, the environment's and ours, with secrets kept out of messages."""

import logging
import os
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from confluent_kafka import KafkaError, KafkaException

from helios.errors import InvalidInput, Unavailable

Properties = Mapping[str, str | int | bool]
Client = TypeVar("Client")

logger = logging.getLogger("helios.log.kafka")

_PREFIX = "HELIOS_KAFKA_"
# Kubernetes sets these by itself beside a service named helios-kafka.
_NOT_PROPERTIES = (f"{_PREFIX}PORT", f"{_PREFIX}SERVICE_")
_SECRET_KEY = re.compile(r"password|passphrase|secret|key\.pem|jaas|oauthbearer\.config")
_VARIABLE = re.compile(r"\$\{(\w+)\}")

# Correctness rests on these, so a user may not set them.
_RESERVED = {
    "acks",
    "allow.auto.create.topics",
    "auto.offset.reset",
    "bootstrap.servers",
    "enable.auto.commit",
    "enable.idempotence",
    "enable.partition.eof",
    "group.id",
    "group.instance.id",
    "group.protocol",
    "isolation.level",
    "metadata.broker.list",
    "partition.assignment.strategy",
    "request.required.acks",
    "transactional.id",
}

_EVERY_CLIENT: Properties = {
    "client.id": "helios",
    "allow.auto.create.topics": False,
    "enable.metrics.push": False,
    "socket.nagle.disable": True,
    "socket.keepalive.enable": True,
    # Back-to-back transactions wait this out, and the default is 100 ms.
    "retry.backoff.ms": 2,
    "retry.backoff.max.ms": 250,
    "reconnect.backoff.ms": 20,
    "reconnect.backoff.max.ms": 1000,
    "topic.metadata.refresh.interval.ms": 30_000,
}


class Settings:
    def __init__(self, bootstrap: str, properties: Properties) -> None:
        self.bootstrap = bootstrap
        self._secrets: list[str] = []
        self._given = {key: self._resolve(key, value) for key, value in properties.items()}
        for name, value in os.environ.items():
            if name.startswith(_PREFIX) and not name.startswith(_NOT_PROPERTIES):
                self._given[name.removeprefix(_PREFIX).lower().replace("_", ".")] = value
        self._given.pop("delivery.report.only.error", None)  # A write waits for every record's report.
        self._secrets += [str(value) for key, value in self._given.items() if _SECRET_KEY.search(key)]
        if reserved := sorted(self._given.keys() & _RESERVED):
            raise InvalidInput(f"the Kafka property {reserved[0]} is set by Helios itself; remove it")

    def open(self, kind: Callable[[dict[str, Any]], Client], defaults: Mapping[str, Any]) -> Client:
        """A client whose properties are the user's, laid over these."""
        ours = {"bootstrap.servers": self.bootstrap, "logger": _ClientLog(self.redact)}
        try:
            return kind({**_EVERY_CLIENT, **defaults, **self._given, **ours})
        except (KafkaException, TypeError, ValueError) as error:
            reason = error_of(error).str() if isinstance(error, KafkaException) else str(error)
        raise InvalidInput(f"the Kafka properties cannot be used: {self.redact(reason)}")

    def unavailable(self, action: str, cause: KafkaError | str) -> Unavailable:
        reason = cause if isinstance(cause, str) else cause.str()
        return Unavailable(self.redact(f"Kafka at {self.bootstrap}: cannot {action}: {reason}"))

    def redact(self, text: str) -> str:
        for secret in sorted(filter(None, self._secrets), key=len, reverse=True):
            text = text.replace(secret, "[secret]")
        return text

    def _resolve(self, key: str, value: str | int | bool) -> str | int | bool:
        if not (isinstance(value, str) and (variable := _VARIABLE.fullmatch(value))):
            return value
        if variable[1] not in os.environ:
            raise InvalidInput(
                f"the Kafka property {key} needs the environment variable {variable[1]}: set it"
            )
        self._secrets.append(os.environ[variable[1]])
        return os.environ[variable[1]]


def error_of(exception: KafkaException) -> KafkaError:
    return exception.args[0]


class _ClientLog:
    """Takes librdkafka's lines. What matters also comes as an exception, so they are only for debugging."""

    def __init__(self, redact: Callable[[str], str]) -> None:
        self._redact = redact

    def log(self, _level: int, template: str, *arguments: object) -> None:
        if logger.isEnabledFor(logging.DEBUG):
            logger.debug("%s", self._redact(template % arguments))
