"""An admin client that gets past a sick broker, or else says that Kafka is unavailable."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient

from helios.errors import Unavailable
from helios.log.kafka.settings import Settings, error_of

T = TypeVar("T")

REQUEST_TIMEOUT_S = 10.0
FIRST_ATTEMPT_S = 1.0
# librdkafka favours the broker that it last wrote to, even one that hangs, until a request there has waited this long.
SOCKET_TIMEOUT_S = 5

REFUSALS = (
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.INVALID_CONFIG,
    KafkaError.INVALID_REPLICATION_FACTOR,
    KafkaError.INVALID_REQUEST,
    KafkaError.POLICY_VIOLATION,
    KafkaError.UNSUPPORTED_VERSION,
    KafkaError._UNSUPPORTED_FEATURE,
)
"""Errors that a healthy broker would give again."""

# Changes wait for the controller, which may take longer than a socket is given.
CHANGE_TIMEOUTS = {"operation_timeout": REQUEST_TIMEOUT_S, "request_timeout": REQUEST_TIMEOUT_S}


def unanswered(reason: str) -> KafkaException:
    """For a failure that librdkafka gives as a value."""
    return KafkaException(KafkaError(KafkaError._TIMED_OUT, reason))


class Admin:
    """Safe to share between threads."""

    def __init__(self, settings: Settings, any_topic: str, connect_timeout_s: float) -> None:
        self._settings = settings
        self._errors: deque[KafkaError] = deque(maxlen=8)
        own = {"error_cb": self._errors.append, "socket.timeout.ms": SOCKET_TIMEOUT_S * 1000}
        self._client: AdminClient | None = settings.open(AdminClient, own)
        try:
            self._connect(any_topic, connect_timeout_s)
        except Unavailable:
            self.close()
            raise

    def ask(self, action: str, question: Callable[[AdminClient, float], T]) -> T:
        """Asks until there is an answer, giving each attempt its timeout.

        Attempts are short, because one that went to a broker which has stopped or hangs is never passed on to
        its successor. They lengthen while they time out, in case every broker is merely slow.
        """
        deadline = time.monotonic() + REQUEST_TIMEOUT_S
        attempt_s, pause_s = FIRST_ATTEMPT_S, 0.005
        while True:
            began = time.monotonic()
            with self.asking(action) as client:
                try:
                    return question(client, max(0.1, min(attempt_s, deadline - began)))
                except KafkaException as exception:
                    if error_of(exception).code() in REFUSALS or time.monotonic() + pause_s >= deadline:
                        raise
            if time.monotonic() - began >= attempt_s:
                attempt_s *= 2
            time.sleep(pause_s)
            pause_s = min(2 * pause_s, 0.25)

    @contextmanager
    def asking(self, action: str) -> Iterator[AdminClient]:
        """For one attempt."""
        if (client := self._client) is None:
            raise self._settings.unavailable(action, "the log is closed")
        try:
            yield client
        except KafkaException as exception:
            raise self._settings.unavailable(action, error_of(exception)) from None
        finally:
            client.poll(0)  # Its log lines and errors queue up until they are served.

    def close(self) -> None:
        self._client = None

    def _connect(self, any_topic: str, timeout_s: float) -> None:
        """Any broker can describe a topic, whereas a question about the cluster goes to one that may be sick."""
        deadline = time.monotonic() + timeout_s
        cause: KafkaError | str = "no answer; check the address and security.protocol"
        while self._client is not None and time.monotonic() < deadline:
            with suppress(KafkaException):
                self._client.list_topics(any_topic, FIRST_ATTEMPT_S)
                return
            self._client.poll(0)
            for error in self._errors:
                if error.code() == KafkaError._AUTHENTICATION:
                    raise self._settings.unavailable("authenticate", error)
                if error.code() != KafkaError._ALL_BROKERS_DOWN:
                    cause = error
            time.sleep(0.05)
        raise self._settings.unavailable("connect", cause)
