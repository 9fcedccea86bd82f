"""The console's card of a vertex's outputs, in a real browser that has only the read token."""

import os
import re
import signal

import numpy as np
import pytest
from playwright.sync_api import expect

from helios.graph_file import parse_graph_file
from tests.cluster import Cluster
from tests.embeddings.files import MeanModel
from tests.serving_worker.console.pages import GRAPH, MARKUP, TOKENS, vertex

MODELLED = (
    GRAPH.replace(
        'features = { code = "int64", embedding = "float32[8]" }', 'features = { price = "float32" }'
    )
    + """
near = "g.V('Item').outV('Similar').ppr(5)"
roam = "g.V('Item').outV('Similar').walks(1, length=1)"
"""
)
SCHEMA = parse_graph_file(MODELLED).schema
BIG = 2**63 - 1


@pytest.fixture(scope="module")
def modelled(browser, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("outputs"), MODELLED, env=TOKENS) as cluster:
        cluster.client.add_edges("Click", [MARKUP] * 2, [BIG, 5], time=1)
        cluster.client.add_edges("Similar", [1, BIG], [BIG, 1], time=1)
        cluster.client.set_vertices("Item", [1, BIG], features={"price": [1, 2]}, time=1)
        yield cluster


def install(cluster, name, edge, width, seed=0):
    path = cluster.folder / f"{name}.onnx"
    path.write_bytes(MeanModel(SCHEMA, edge, width, seed).content)
    cluster.client.install_model(name, path)


def open_with_token(visit, cluster, **fragment):
    page = visit(cluster, **fragment)
    with page.expect_navigation():
        page.get_by_role("textbox", name="Token").fill("to-read")
        page.keyboard.press("Enter")
    return page


def box(page, model):
    return page.locator(f'.output[data-model="{model}"]')


def shows(page, cluster, model, id):
    """Gives the text of the value, once the page has it."""
    cluster.client.barrier()
    text = f"{cluster.client.embeddings(model, [id]).values.item():.4g}"
    expect(box(page, model).locator("strong")).to_have_text(text)
    expect(box(page, model)).to_be_visible()
    return text


def test_outputs_follow_the_vertex_the_stream_and_the_models(modelled, visit):
    client, page = modelled.client, open_with_token(visit, modelled, query="latest", seed=MARKUP)
    expect(vertex(page, f"Item {BIG}")).to_be_visible()
    expect(page.locator("#outputs")).to_be_hidden()
    install(modelled, "risk", "Similar", 1)
    install(modelled, "taste", "Similar", 64)
    expect(page.locator("#outputs-title")).to_have_text(f"Outputs for User {MARKUP}")
    expect(page.locator("#output-list")).to_have_text("No model has outputs for the type User.")

    vertex(page, "Item 5").focus()
    expect(page.locator(".output .now")).to_have_text(["Not in the model's graph"] * 2)
    vertex(page, f"Item {BIG}").focus()
    first = shows(page, modelled, "risk", BIG)
    expect(page.locator(".output .past li")).to_have_count(0)

    page.evaluate(
        """() => new MutationObserver(() => { window.lit ||= document.querySelector('.output.changed') })
            .observe(document.body, { subtree: true, childList: true })"""
    )
    client.set_vertices("Item", [1], features={"price": [30]}, time=2)
    second = shows(page, modelled, "risk", BIG)
    assert first != second and page.evaluate("Boolean(window.lit)")
    expect(box(page, "risk").locator(".past li")).to_have_text([first])
    expect(box(page, "risk").locator(".step")).to_contain_text("▲" if float(second) > float(first) else "▼")
    expect(box(page, "taste").locator(".past svg")).to_have_count(1)
    cells = (
        box(page, "taste")
        .locator(".now rect")
        .evaluate_all(
            "(cells) => cells.map((cell) => cell.getAttribute('fill-opacity') * (cell.matches('.warn') ? 1 : -1))"
        )
    )
    (values,) = client.embeddings("taste", [BIG]).values
    assert cells == pytest.approx(values / np.abs(values).max(), abs=1e-3)
    expect(page.locator(".output.changed")).to_have_count(0)

    client.remove_model("taste")
    install(modelled, "risk", "Similar", 1, seed=1)
    assert shows(page, modelled, "risk", BIG) != second
    expect(page.locator(".output")).to_have_count(1)
    expect(page.locator(".output .past li")).to_have_count(0)
    client.remove_model("risk")
    expect(page.locator("#outputs")).to_be_hidden()


def test_every_drawing_has_outputs_and_a_model_that_cannot_answer_says_why(modelled, visit):
    install(modelled, "risk", "Similar", 1)
    page = open_with_token(visit, modelled)
    for query, title in [
        ("near", "PageRank neighborhood"),
        ("roam", "Walks"),
        ("similar", "Sampled neighborhood"),
    ]:
        page.goto(f"{modelled.url}/#query={query}&seed={BIG}")
        expect(page.locator("#explorer-title")).to_have_text(title)
        expect(page.locator("#outputs-title")).to_have_text(f"Outputs for Item {BIG}")
        shows(page, modelled, "risk", BIG)
        page.get_by_role("treeitem", name=re.compile(r"^Item 1\b")).first.hover()
        page.mouse.move(0, 0)
        expect(page.locator("#outputs-title")).to_have_text("Outputs for Item 1")
        shows(page, modelled, "risk", 1)

    (worker,) = modelled.workers("graph")
    os.kill(worker["pid"], signal.SIGKILL)
    expect(box(page, "risk").locator(".problem")).to_contain_text("graph worker")
    shows(page, modelled, "risk", 1)
