import re

import pytest

from tests.cluster import Cluster
from tests.docs.test_pages import ROOT


def test_the_example_prints_what_its_comments_say(tmp_path, monkeypatch, capsys):
    pytest.importorskip("torch_geometric")
    graph_file, program = re.findall(r"```\w+\n(.*?)```", (ROOT / "docs/embeddings.md").read_text(), re.S)[:2]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bank.toml").write_text(graph_file)
    with Cluster(tmp_path, graph_file) as cluster:
        exec(program.replace("http://127.0.0.1:8080", cluster.url), {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print.*  # (.*)", program)
