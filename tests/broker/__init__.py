"""A real Kafka broker for the tests."""

import os
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.broker.jars import NoBroker
from tests.broker.local import SETTINGS, LocalBroker
from tests.broker.nodes import LocalBrokers

__all__ = ["LocalBroker", "LocalBrokers", "any_broker", "local_broker"]


def local_broker(folder, kind=LocalBroker, **options):
    """A `LocalBroker`, not yet started. Where there can be none the test is skipped, or in CI fails."""
    try:
        return kind(folder, **options)
    except NoBroker as reason:
        message = f"KAFKA IS NOT TESTED: {reason}. Install Java and Maven, or set HELIOS_TEST_KAFKA"
    if os.environ.get("CI", "").lower() in ("true", "1"):
        pytest.fail(message)
    pytest.skip(message)


@contextmanager
def any_broker(folder):
    """The bootstrap address of the broker in HELIOS_TEST_KAFKA, else of a container, else of a process."""
    if bootstrap := os.environ.get("HELIOS_TEST_KAFKA"):
        yield bootstrap
    elif _docker_runs():
        with _container() as bootstrap:
            yield bootstrap
    else:
        with local_broker(folder) as broker:
            yield broker.bootstrap


def _docker_runs():
    if not (os.environ.get("DOCKER_HOST") or Path("/var/run/docker.sock").exists()):
        return False
    try:
        import docker

        return docker.from_env(timeout=5).ping()
    except Exception:
        return False


@contextmanager
def _container():
    from testcontainers.kafka import KafkaContainer

    container = KafkaContainer().with_kraft()
    for key, value in SETTINGS.items():
        if key.startswith(("transaction.", "group.")):
            container.with_env("KAFKA_" + key.upper().replace(".", "_"), str(value))
    with container:
        yield container.get_bootstrap_server()
