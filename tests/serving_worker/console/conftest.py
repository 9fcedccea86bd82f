import os
import shutil
from urllib.parse import urlencode

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.cluster import Cluster
from tests.serving_worker.console.pages import GRAPH, PATIENCE_MS, QUIET_FLAGS, TRAVERSALS


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up("THE CONSOLE IS NOT TESTED: chromium is not on PATH")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET_FLAGS)


@pytest.fixture(scope="module")
def cluster(browser, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("console"), GRAPH) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def traversed(browser, tmp_path_factory):
    """With a graph worker. Items 0 to 599 have hubs, self-loops and no dead ends."""
    with Cluster(tmp_path_factory.mktemp("traversals"), TRAVERSALS) as cluster:
        random, src = np.random.default_rng(0), np.repeat(np.arange(600), 12)
        dst = (600 * random.random(len(src)) ** 2).astype(int)
        cluster.client.add_edges("Similar", src, dst, time=random.integers(10**9, size=len(src)))
        cluster.client.barrier()
        yield cluster


@pytest.fixture
def visit(browser):
    """Opens a page. Every test then also checks for script errors, policy breaches and foreign requests."""
    context, faults = browser.new_context(viewport={"width": 1360, "height": 900}), []
    context.set_default_timeout(PATIENCE_MS)

    def refuse(route):
        faults.append(route.request.url)
        route.abort()

    def open_page(cluster, path="/", **fragment):
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda line: "Failed to load" in line.text or faults.append(line.text))
        page.route(lambda url: not url.startswith(f"{cluster.url}/"), refuse)
        page.goto(f"{cluster.url}{path}#{urlencode(fragment)}")
        return page

    yield open_page
    context.close()
    assert not faults
