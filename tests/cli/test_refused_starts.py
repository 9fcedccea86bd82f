"""A start that cannot work is one message, and leaves no data folder behind."""

import re
import socket

import pytest

from tests.cluster import run_cli
from tests.graphs import SHOP


def refusal(folder, graph, *flags, env=None):
    if graph is not None:
        (folder / "shop.toml").write_text(graph)
    result = run_cli("serve", "shop.toml", "--port", 0, *flags, cwd=folder, env=env)
    assert (result.returncode, result.stdout) == (1, ""), result
    assert re.fullmatch(r"error: .*\n(  .*\n)*", result.stderr), result.stderr
    assert not list(folder.rglob("*.sqlite"))
    return result.stderr


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (None, "cannot read the graph file shop.toml"),
        (SHOP.replace("[graph]", "[graph"), "shop.toml: not valid TOML"),
        (
            SHOP.replace("directed", "directd"),
            "[edges.CoPurchase] unknown key 'directd'; did you mean 'directed'?",
        ),
        (SHOP.replace("outV('Click')", "outV('Clik')"), "[queries] recommend: column 18: unknown edge type"),
        (SHOP + '[models.ranker]\npath = "gone.onnx"\nquery = "recommend"', "gone.onnx"),
    ],
    ids=["missing", "syntax", "key", "query", "model"],
)
def test_a_bad_graph_file(tmp_path, graph, message):
    assert message in refusal(tmp_path, graph)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--data-dir shop.toml/data", "cannot create the data folder"),
        ("--tls-cert shop.toml", "cannot use the TLS certificate"),
        ("--tls-key key.pem", "--tls-key needs --tls-cert"),
    ],
)
def test_a_bad_flag(tmp_path, flags, message):
    assert message in refusal(tmp_path, SHOP, *flags.split())


def test_a_bad_token_is_not_shown(tmp_path):
    message = refusal(tmp_path, SHOP, env={"HELIOS_ADMIN_TOKEN": "sécret"})
    assert "HELIOS_ADMIN_TOKEN must be printable ASCII" in message and "cret" not in message


def test_an_unreachable_broker(tmp_path):
    with socket.socket() as bound:  # ours, and it refuses connections
        bound.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{bound.getsockname()[1]}"
        assert f"Kafka at {address}: cannot connect" in refusal(tmp_path, SHOP, "--kafka", address)
