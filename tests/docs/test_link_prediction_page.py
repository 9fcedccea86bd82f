import re

import pytest

from tests.docs.test_pages import ROOT

pytest.importorskip("torch_geometric")


def test_the_example_prints_what_its_comments_say(tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs/link-prediction.md").read_text()
    graph_file, program = re.findall(r"```\w+\n(.*?)```", page, re.S)[:2]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bank.toml").write_text(graph_file)
    exec(program, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print.*  # ([^:\n]*)", program)
