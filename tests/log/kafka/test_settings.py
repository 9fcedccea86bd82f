"""Properties, secrets, SASL and TLS."""

import logging
import socket
import traceback

import pytest

from helios.errors import InvalidInput, Unavailable
from helios.log.interface import Progress
from helios.log.kafka import topics as kafka_topics
from helios.log.kafka.log import KafkaLog
from tests.broker import local_broker
from tests.log.waiting import PARTITIONS, A, contents, recovered, settle

PASSWORD = "correct-horse"


@pytest.fixture
def nobody():
    """An address that is ours and refuses connections."""
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{bound.getsockname()[1]}"


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    with local_broker(tmp_path_factory.mktemp("sasl"), sasl=("helios", PASSWORD), tls=True) as broker:
        properties = {
            "security.protocol": "SASL_SSL",
            "sasl.mechanism": "PLAIN",
            "sasl.username": "helios",
            "ssl.ca.location": str(broker.certificate),
        }
        yield broker.bootstrap, properties


@pytest.mark.parametrize(
    ("properties", "message"),
    [
        ({"sasl.pasword": PASSWORD}, r"No such configuration property.*sasl\.pasword"),
        ({"sasl.password": "${UNSET_IN_THIS_TEST}"}, r"sasl\.password needs .* UNSET_IN_THIS_TEST"),
        ({"security.protocol": "${THE_SECRET}"}, r"\[secret\].*security\.protocol"),
        ({"isolation.level": "read_uncommitted"}, r"isolation\.level is set by Helios"),
    ],
)
def test_a_bad_property_is_named(nobody, monkeypatch, properties, message):
    monkeypatch.setenv("THE_SECRET", PASSWORD)
    with pytest.raises(InvalidInput, match=message) as caught:
        KafkaLog(nobody, "shop", properties)
    assert PASSWORD not in "".join(traceback.format_exception(caught.value))


def test_a_graph_name_must_suit_a_topic(nobody):
    with pytest.raises(InvalidInput, match="cannot name Kafka topics"):
        KafkaLog(nobody, "^my shop")


def test_an_unreachable_broker_is_one_error_and_no_noise(nobody, monkeypatch, capfd):
    monkeypatch.setattr(kafka_topics, "CONNECT_TIMEOUT_S", 0.5)
    monkeypatch.setenv("HELIOS_KAFKA_SERVICE_HOST", "set by Kubernetes")
    with pytest.raises(Unavailable, match=f"Kafka at {nobody}: cannot connect.*refused"):
        KafkaLog(nobody, "shop")
    assert capfd.readouterr().err == ""


def test_the_log_works_over_sasl_and_tls(guarded, graph, closed, monkeypatch):
    bootstrap, properties = guarded
    monkeypatch.setenv("HELIOS_KAFKA_SASL_PASSWORD", PASSWORD)
    log = closed(KafkaLog(bootstrap, graph, properties))
    member = closed(log.join("a", PARTITIONS))
    log.append([(A, b"1")])
    member.commit(*settle(member), [(A, b"2")], {0: Progress({A: 1}, b"")})
    assert contents(log, A) == [b"1", b"2"] and recovered(member, 0).offsets == {A: 1}


def test_a_wrong_password_is_clear_and_never_shown(guarded, monkeypatch, caplog, capfd):
    bootstrap, properties = guarded
    monkeypatch.setenv("THE_SECRET", "wrong-horse")
    caplog.set_level(logging.DEBUG)
    with pytest.raises(Unavailable, match=r"cannot authenticate.*Invalid username or password") as caught:
        KafkaLog(bootstrap, "shop", properties | {"sasl.password": "${THE_SECRET}", "debug": "all"})
    assert "SASL" in caplog.text
    assert "wrong-horse" not in str(caught.value) + caplog.text + capfd.readouterr().err


def test_an_untrusted_certificate_is_refused(guarded, monkeypatch):
    bootstrap, properties = guarded
    monkeypatch.setattr(kafka_topics, "CONNECT_TIMEOUT_S", 3)
    untrusting = {key: value for key, value in properties.items() if key != "ssl.ca.location"}
    with pytest.raises(Unavailable, match="certificate"):
        KafkaLog(bootstrap, "shop", untrusting | {"sasl.password": PASSWORD})
