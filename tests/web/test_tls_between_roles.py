"""With the role commands, workers call each other over HTTPS and with a token."""

import re
import subprocess
from contextlib import ExitStack

import helios
from tests.cluster import clean_environment, command, eventually
from tests.web.shop import GRAPH, call

TOKEN = "admin-77e0c1"
ROLES = {
    "control": ["helios-coordinator", "--shards", "2"],
    "sampling": ["helios-sampling-worker"],
    "serving-0": ["helios-serving-worker", "--shard", "0"],
    "serving-1": ["helios-serving-worker", "--shard", "1"],
    "graph-0": ["helios-graph-worker", "--shard", "0", "--graph-shards", "2"],
    "graph-1": ["helios-graph-worker", "--shard", "1", "--graph-shards", "2"],
}


def test_barriers_and_forwarded_seeds_work_over_tls(tmp_path, certificate, monkeypatch):
    (tmp_path / "shop.toml").write_text(GRAPH)
    monkeypatch.setenv("HELIOS_TLS_CA", str(certificate))
    environment = clean_environment(
        HELIOS_ADMIN_TOKEN=TOKEN,
        HELIOS_TLS_CA=str(certificate),
        HELIOS_TLS_CERT=str(certificate),
        HELIOS_TLS_KEY=str(certificate.with_name("key.pem")),
    )
    with ExitStack() as exits:
        for name, (role, *flags) in ROLES.items():
            arguments = [*command(role), "shop.toml", "--port", "0", *flags]
            log = exits.enter_context((tmp_path / name).open("w"))
            process = exits.enter_context(
                subprocess.Popen(arguments, cwd=tmp_path, env=environment, stderr=log)
            )
            exits.callback(process.kill)
        url = eventually(lambda: re.search(r'listening on (.*?)"', (tmp_path / "serving-0").read_text()))[1]
        eventually(lambda: call(url, "GET", "/readyz", ca_certs=str(certificate)).status == 200)
        client = exits.enter_context(helios.Client(url, token=TOKEN))
        users = [f"u{number}" for number in range(20)]
        client.add_edges("Click", users, range(20))
        client.barrier()
        assert client.sample("newest", users).vertices["Item"].id.tolist() == list(range(20))
        client.install_query("back", "g.V('Item').inV('Click').walks(1)")
        assert client.walks("back", range(20)).to_dict()["id"][1::2] == users
        assert [worker["url"][:8] for worker in client.status()["workers"]] == ["https://"] * 6
    assert not [name for name in ROLES if TOKEN in (tmp_path / name).read_text()]
