"""Drives the console in Chromium, against `helios serve`."""

import json
import os
import re
import shutil
import signal
from contextlib import closing, suppress
from itertools import combinations
from math import dist
from urllib.parse import urlencode

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from helios.cluster import topics
from helios.log.interface import Address
from helios.log.sqlite.log import SqliteLog
from tests.cluster import Cluster, eventually

GRAPH = """
[graph]
name = "shop"
partitions = 2

[vertices.User]
id = "string"
features = { age = "float32" }

[vertices.Item]
features = { code = "int64", embedding = "float32[8]" }

[edges.Click]
from = "User"
to = "Item"

[edges.Similar]
from = "Item"
to = "Item"

[edges.Follows]
from = "User"
to = "User"

[queries]
latest = "g.V('User').outV('Click').sample(3).by('TopK').outV('Similar').sample(2)"
wide = '''g.V('User').alias('u').outV('Click').sample(25).outV('Similar').sample(10)
    .select('u').outV('Follows').sample(5)'''
similar = "g.V('Item').outV('Similar').sample(50).outV('Similar').sample(50)"
"""
TRAVERSALS = (
    GRAPH
    + """
near = "g.V('Item').outV('Similar').ppr(100)"
far = "g.V('Item').outV('Similar').ppr(1000, epsilon=1e-7)"
taste = "g.V('User').bothV('Click', 'Follows').ppr(3)"
roam = "g.V('Item').outV('Similar').walks(10, length=80)"
many = "g.V('Item').outV('Similar').walks(30, length=250)"
trail = "g.V('User').bothV('Click', 'Follows').walks(2, time='forward', p=0.5).by('TimeDecay', '7d')"
"""
)
MARKUP = '<img src=x onerror="window.ran=1"><b>&amp;#+%'
TOKENS = {"HELIOS_READ_TOKEN": "to-read", "HELIOS_WRITE_TOKEN": "to-write", "HELIOS_ADMIN_TOKEN": "to-admin"}
QUIET_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE_MS = 60_000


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


def vertex(page, name):
    return page.get_by_role("treeitem", name=name, exact=True)


def settled_places(page, count):
    expect(page.locator(".vertex")).to_have_count(count)
    expect(page.locator('.vertex[opacity="1"]')).to_have_count(count)
    return page.evaluate(
        """() => Object.fromEntries([...document.querySelectorAll('.vertex')].map((vertex) => {
            const { e, f } = vertex.transform.baseVal[0].matrix;
            return [vertex.ariaLabel, [e, f]];
        }))"""
    )


def dots(page):
    """Each drawn vertex's name, radius and place, in the order in which they were added."""
    return page.locator(".vertex").evaluate_all(
        """(vertices) => vertices.map((vertex) => {
            const { e, f } = vertex.transform.baseVal[0].matrix;
            return [vertex.ariaLabel, vertex.querySelector('.dot').r.baseVal.value, [e, f]];
        })"""
    )


def joined_by(path, places):
    """The pairs of vertices at the ends of a path's straight lines."""

    def name_at(point):
        return next(name for name, at in places.items() if dist(at, json.loads(f"[{point}]")) < 0.01)

    return {frozenset(map(name_at, line.split("L"))) for line in path.get_attribute("d").split("M")[1:]}


def send_unusable(cluster, record):
    with closing(SqliteLog(cluster.data_dir / "log.sqlite")) as log:
        log.append([(Address(topics.UPDATES, 0), record)])


def test_files_are_served_under_a_strict_policy(cluster, visit):
    request = visit(cluster).request
    for path, kind in [("/", "text/html"), ("/console/main.js", "text/javascript")]:
        headers = request.get(cluster.url + path).headers
        assert headers["content-type"].startswith(kind)
        assert headers["content-security-policy"].startswith("default-src 'none'; script-src 'self';")
        assert "unsafe" not in headers["content-security-policy"]
    assert request.get(f"{cluster.url}/console/__init__.py").status == 404


def test_the_api_page_lists_the_routes_and_calls_one_with_no_other_host(cluster, visit):
    page = visit(cluster, "/docs")
    paths = page.request.get(f"{cluster.url}/openapi.json").json()["paths"]
    expect(page.locator(".opblock")).to_have_count(sum(map(len, paths.values())))
    status = page.locator(".opblock", has=page.locator('[data-path="/v1/status"]'))
    status.locator(".opblock-summary-control").click()
    status.get_by_role("button", name="Try it out").click()
    status.get_by_role("button", name="Execute").click()
    expect(status.locator(".live-responses-table")).to_contain_text('"workers"')
    for link in page.locator("link[href]").all():  # headless Chromium does not fetch the icon
        assert link.get_attribute("href").startswith("/docs/")
    assert page.request.get(f"{cluster.url}/redoc").status == 404


def test_workers_plans_and_plots_show_the_running_cluster(cluster, visit):
    page = visit(cluster)
    expect(page.locator("#health")).to_have_text("Ready")
    expect(page.locator("#workers code")).to_have_text([worker["id"] for worker in cluster.workers()])
    expect(page.locator("#plot-updates strong")).to_have_text("0")
    waiting = {"updates", "requests", "latency", "freshness"}

    def all_have_moved():
        cluster.client.add_edges("Click", ["busy"] * 20, range(9000, 9020))
        cluster.client.sample("latest", ["busy"])
        values = {name: page.locator(f"#plot-{name} strong").inner_text() for name in waiting}
        waiting.difference_update(name for name, text in values.items() if re.search("[1-9]", text))
        return not waiting

    eventually(all_have_moved)
    for line in page.locator(".plot .line").all():
        expect(line).to_have_attribute("d", re.compile(r"^M\d[\d.,LMhe-]+$"))


def test_hops_have_the_numbers_that_query_explain_gives_them(cluster, visit):
    explained = re.findall(
        r"^(\d+) +(V\(.*\)) +(the seed|hop \d+)", cluster.cli("query", "explain", "wide").stdout, re.M
    )
    assert len(explained) == 3
    plan = visit(cluster).locator("#plans article", has_text="wide")
    expect(plan.locator("pre").filter(has_text="hop")).to_have_text(
        [f"hop {n}: {text}" for n, text, _ in explained]
    )
    expect(plan.locator("li")).to_have_text(
        [re.compile(f"^hop {n}: .*from {start}$") for n, _, start in explained]
    )


def test_a_newcomer_takes_the_place_of_what_left_and_nothing_else_moves(cluster, visit):
    cluster.client.add_edges("Click", ["ann"] * 3, [1, 2, 3], time=[10, 20, 30])
    cluster.client.add_edges("Similar", [1, 2, 3, 4], [11, 12, 13, 14], time=1)
    cluster.client.barrier()
    page = visit(cluster, query="latest", seed="ann")
    before = settled_places(page, 7)
    vertex(page, "Item 11").focus()

    cluster.client.add_edges("Click", ["ann"], [4], time=40)
    expect(vertex(page, "Item 14")).to_have_count(1)
    before["Item 4"], before["Item 14"] = before.pop("Item 1"), before.pop("Item 11")
    assert settled_places(page, 7) == before
    expect(page.locator("#changes")).to_contain_text("+ Item 4− Item 1")
    expect(vertex(page, "User ann")).to_be_focused()


def test_a_seed_is_suggested_once_there_is_one_and_replaced_when_it_has_no_neighbors(visit, tmp_path):
    graph = GRAPH.replace("[edges.Click]", '[edges.Click]\nkind = "state"')
    with Cluster(tmp_path, graph, "--shards", "2", env=TOKENS) as fresh:
        page = visit(fresh)
        with page.expect_navigation():
            page.get_by_role("textbox", name="Token").fill("to-read")
            page.keyboard.press("Enter")
        expect(page.locator("#message")).to_contain_text("No User with neighbors was found yet")

        fresh.client.add_edges("Click", [MARKUP], [1], time=1)
        expect(vertex(page, "Item 1")).to_be_visible()
        expect(page.locator("#seed")).to_have_attribute("placeholder", MARKUP)

        fresh.client.add_edges("Click", ["bo"], [2], time=2)
        fresh.client.delete_edges("Click", [MARKUP], [1], time=2)
        expect(vertex(page, "User bo")).to_be_visible()

        fresh.client.add_edges("Similar", [2**63 - 1], [3], time=1)
        page.locator("#query").select_option("similar")
        expect(vertex(page, "Item 3")).to_be_visible()
        page.get_by_role("button", name="Draw").click()
        expect(page).to_have_url(f"{fresh.url}/#query=similar&seed={2**63 - 1}")


def test_markup_in_ids_and_rejected_records_stays_text(cluster, visit):
    cluster.client.add_edges("Follows", [MARKUP], [MARKUP + "2"], time=1)
    record = json.dumps({"edge": MARKUP, "src": "a", "dst": 1})
    send_unusable(cluster, record.encode())
    send_unusable(cluster, b"\xff\xfe")
    page = visit(cluster, query="wide")
    expect(page.locator("#query")).to_have_value("wide")
    page.get_by_label("Seed").fill(MARKUP)
    page.get_by_role("button", name="Draw").click()
    vertex(page, f"User {MARKUP}2").locator(".dot").hover()
    expect(page.locator("#details h3")).to_have_text(f"User {MARKUP}2")
    expect(page.locator("#rejected pre")).to_have_text(["base64: //4=", record])
    assert page.locator("main img, main b").count() == 0
    assert page.evaluate("() => window.ran") is None


def test_ids_and_features_beyond_53_bits_are_exact(cluster, visit):
    item, code = 2**63 - 1, -(2**53) - 1
    cluster.client.set_vertices("Item", [item], features={"code": [code]})
    page = visit(cluster, query="similar", seed=item)
    vertex(page, f"Item {item}").focus()
    expect(page.locator("#details dd")).to_have_text([str(code), "not set"])
    expect(page.locator("#message")).to_contain_text("has no neighbors")


def test_a_bad_seed_or_query_is_explained(cluster, visit):
    page = visit(cluster, query="similar", seed="seven")
    expect(page.locator("#message")).to_contain_text("seven")
    expect(page.locator(".vertex")).to_have_count(0)
    page.goto(f"{cluster.url}/#query=gone&seed=1")
    expect(page.locator("#message")).to_have_text("No query is named gone.")


def test_the_keyboard_chooses_a_seed_and_walks_its_sample(cluster, visit):
    cluster.client.add_edges("Click", ["kim"] * 2, [21, 22], time=[20, 10])
    cluster.client.add_edges("Similar", [22], [23], weight=[2.5], time=86_400)
    cluster.client.set_vertices("Item", [23], features={"code": [7], "embedding": [list(range(8))]})
    cluster.client.barrier()
    page = visit(cluster)
    expect(page.locator("#query")).to_have_value("latest")
    for _ in range(5):
        page.keyboard.press("Tab")
    page.keyboard.type("kim\n")
    expect(vertex(page, "User kim")).to_be_visible()  # in place of the suggested seed
    settled_places(page, 4)
    assert page.url.endswith("#query=latest&seed=kim")
    page.keyboard.press("Tab")
    for key, name in [
        ("Tab", "User kim"),
        ("ArrowRight", "Item 21"),
        ("ArrowDown", "Item 22"),
        ("ArrowLeft", "User kim"),
        ("ArrowRight", "Item 21"),
        ("ArrowUp", "Item 22"),
        ("ArrowRight", "Item 23"),
    ]:
        page.keyboard.press(key)
        expect(vertex(page, name)).to_be_focused()
    features = ["7", "[0, 1, 2, 3, 4, 5, … 8 in all]", "1970-01-02 00:00:00 UTC", "2.5"]
    expect(page.locator("#details dd")).to_have_text(features)
    page.keyboard.press("Escape")
    expect(page.locator("#details")).to_be_hidden()


def test_a_wide_branching_sample_fits_wide_and_narrow_screens(cluster, visit):
    cluster.client.add_edges("Click", ["wes"] * 25, range(100, 125), time=1)
    cluster.client.add_edges("Similar", [100 + n // 10 for n in range(250)], range(1000, 1250), time=1)
    cluster.client.add_edges("Follows", ["wes"] * 5, list("abcde"), time=1)
    cluster.client.barrier()
    page = visit(cluster, query="wide", seed="wes")
    places = settled_places(page, 1 + 25 + 250 + 5)
    assert min(dist(a, b) for a, b in combinations(places.values(), 2)) > 5

    page.set_viewport_size({"width": 340, "height": 700})
    eventually(lambda: max(abs(x) for x, _ in settled_places(page, 281).values()) < 150)
    assert page.evaluate("() => document.documentElement.scrollWidth") <= 340


def test_a_huge_sample_is_cut_and_says_so(cluster, visit):
    cluster.client.add_edges("Similar", [5000] * 40, range(5001, 5041), time=1)
    cluster.client.add_edges("Similar", [5001 + n // 40 for n in range(1600)], range(6000, 7600), time=1)
    cluster.client.barrier()
    page = visit(cluster, query="similar", seed=5000)
    expect(page.locator("#summary")).to_have_text(
        "1,641 vertices · 1,640 edges · only the first 1,500 are drawn"
    )
    expect(page.locator(".vertex")).to_have_count(1500)


def test_the_theme_follows_the_system_until_it_is_switched(cluster, visit):
    page = visit(cluster)

    def is_dark():
        colour = page.evaluate("() => getComputedStyle(document.body).backgroundColor")
        return int(re.search(r"\d+", colour)[0]) < 128

    assert not is_dark()
    page.emulate_media(color_scheme="dark")
    assert is_dark()
    page.get_by_role("button", name="Theme").click()
    page.reload()
    assert not is_dark()


def test_each_token_shows_what_it_may_and_a_lost_server_is_reported(visit, tmp_path):
    def enter(token):
        expect(page.locator("#token")).to_be_focused()
        with page.expect_navigation():
            page.keyboard.type(f"{token}\n")

    with Cluster(tmp_path, GRAPH, env=TOKENS) as guarded:
        guarded.client.add_edges("Click", ["ann"], [1], time=1)
        send_unusable(guarded, b"private")
        page = visit(guarded, query="latest", seed="ann")
        expect(page.locator("#token-note")).to_have_text("This server needs a token.")
        enter("wrong")
        expect(page.locator("#token-note")).to_have_text("The server refused that token.")
        enter("to-read")
        expect(vertex(page, "Item 1")).to_be_visible()
        expect(page.locator("#rejected")).to_contain_text("needs the write token")
        page.get_by_role("button", name="Token", exact=True).click()
        enter("to-write")
        expect(page.locator("#rejected pre")).to_have_text("private")
        assert "to-write" not in page.url + page.content() + page.evaluate(
            "() => JSON.stringify(localStorage)"
        )

        guarded.stop()
        expect(page.locator("#health")).to_have_text("Unreachable")
        guarded.start()
        expect(page.locator("#health")).to_have_text("Ready")


def test_pagerank_is_drawn_with_areas_for_scores_and_every_edge_among_its_vertices(traversed, visit):
    answer = traversed.client.sample("near", [7])
    items, [hop] = answer.vertices["Item"], answer.hops
    names = [f"Item {id}" for id in items.id]
    ends = {frozenset([names[a], names[b]]) for a, b in zip(hop.center, hop.neighbor, strict=True)}
    pairs = {each for each in ends if len(each) == 2}
    page = visit(traversed, query="near", seed=7)
    places, drawn = settled_places(page, 101), dots(page)
    assert [name for name, _, _ in drawn] == names
    radii = np.array([radius for _, radius, _ in drawn])
    assert radii[1:] ** 2 / radii[1] ** 2 == pytest.approx(items.score[1:] / items.score[1], rel=1e-3)
    assert radii[0] >= radii[1]
    assert all(dist(a, b) > r + s for (_, r, a), (_, s, b) in combinations(drawn, 2))
    assert page.locator(".vertex text").all_text_contents() == list(map(str, items.id))
    assert joined_by(page.locator(".web:not(.lit)"), places) == pairs
    assert page.locator(".loop").count() == len(ends - pairs) > 0
    expect(page.locator("#summary")).to_contain_text(f"{len(pairs)} linked pairs")

    vertex(page, "Item 7").focus()
    page.keyboard.press("ArrowDown")
    page.keyboard.press("ArrowDown")
    expect(vertex(page, names[2])).to_be_focused()
    score, rank, *_ = page.locator("#details dd").all_text_contents()
    assert float(score) == pytest.approx(items.score[2], rel=1e-3) and rank == "2 of 100"
    assert joined_by(page.locator(".web.lit"), places) == {pair for pair in pairs if names[2] in pair}


def test_a_ranking_of_several_types_follows_the_graph(traversed, visit):
    item = 2**63 - 1
    traversed.client.add_edges("Click", [MARKUP, "bo"], [item, item], time=1)
    traversed.client.add_edges("Follows", ["bo"], ["cy"], time=1)
    traversed.client.barrier()
    page = visit(traversed, query="taste", seed=MARKUP)
    assert set(settled_places(page, 4)) == {f"User {MARKUP}", f"Item {item}", "User bo", "User cy"}
    expect(vertex(page, f"Item {item}").locator("text")).to_have_text("922…775807")
    fills = [
        vertex(page, name).locator(".dot").evaluate("(dot) => getComputedStyle(dot).fill")
        for name in ("User bo", "User cy", f"Item {item}")
    ]
    assert fills[0] == fills[1] != fills[2]
    vertex(page, "User cy").focus()
    expect(page.locator("#details p")).to_have_text("Follows from User bo")

    traversed.client.add_edges("Follows", [MARKUP], ["di"], time=2)
    expect(page.locator("#changes")).to_have_text("+ User di− User cy")
    expect(vertex(page, "User bo")).to_be_focused()


def test_walks_run_in_lanes_and_one_can_be_picked_out(traversed, visit):
    walks = traversed.client.walks("roam", [7])
    ids, times = walks.id.reshape(10, 81), walks.time_us.reshape(10, 81)[:, 1:]
    page = visit(traversed, query="roam", seed=7)
    settled_places(page, 801)
    by_place = sorted(dots(page)[1:], key=lambda dot: dot[2][::-1])
    assert [name for name, _, _ in by_place] == [f"Item {id}" for id in ids[:, 1:].flat]
    lateness = page.locator(".link.timed").evaluate_all(
        "(links) => links.map((link) => parseFloat(link.style.getPropertyValue('--lateness')))"
    )
    assert lateness == pytest.approx(100 * (times.ravel() - times.min()) / np.ptp(times), abs=0.06)

    page.locator(".vertex").nth(2 * 80 + 5).click()
    expect(page).to_have_url(f"{traversed.url}/#query=roam&seed=7&walk=3")
    expect(page.locator("#walk")).to_have_value("3")
    expect(page.locator(".vertex text")).to_have_text(list(map(str, ids[2])))
    moments = np.datetime_as_string(times[2].astype("datetime64[us]"), "s")
    expect(page.locator(".when")).to_have_text([part for each in moments for part in each.split("T")])
    page.set_viewport_size({"width": 340, "height": 700})

    def is_spread_over_the_narrow_stage():
        places, stage = [at for _, _, at in dots(page)], page.locator("#stage").bounding_box()
        inside = all(abs(x) < stage["width"] / 2 and abs(y) < stage["height"] / 2 for x, y in places)
        return inside and min(dist(a, b) for a, b in combinations(places, 2)) > 60

    eventually(is_spread_over_the_narrow_stage)
    assert page.evaluate("() => document.documentElement.scrollWidth") <= 340
    page.locator("#walk").select_option("All")
    expect(page.locator(".vertex")).to_have_count(801)
    page.go_back()
    expect(page.locator("#explorer-title")).to_have_text("Walk 3 of 10")


def test_the_keyboard_follows_a_walk_over_types_and_loops_and_a_paused_one_stays(traversed, visit):
    item = -(2**63)
    traversed.client.add_edges("Click", ["fay", "gus"], [item, item], time=[60, 86_460])
    traversed.client.add_edges("Follows", ["gus"], ["gus"], time=86_461)
    traversed.client.barrier()
    page = visit(traversed, query="trail", seed="nobody")
    page.get_by_role("button", name="Pause").click()
    page.goto(f"{traversed.url}/#query=trail&seed=fay")  # a new address is drawn once, also while paused
    settled_places(page, 7)
    vertex(page, "User fay").focus()
    for key, name, details in [
        ("ArrowRight", f"Item {item}", ["1", "1 of 3", "2", "1970-01-01 00:01:00 UTC"]),
        ("ArrowRight", "User gus", ["1", "2 of 3", "4", "1970-01-02 00:01:00 UTC", "1 d later"]),
        ("ArrowDown", "User gus", ["2", "2 of 3", "4", "1970-01-02 00:01:00 UTC", "1 d later"]),
        ("ArrowRight", "User gus", ["2", "3 of 3", "4", "1970-01-02 00:01:01 UTC", "1 s later"]),
    ]:
        page.keyboard.press(key)
        expect(page.locator("#details h3")).to_have_text(name)
        expect(page.locator("#details dd")).to_have_text(details)
    expect(page.locator("#details p")).to_have_text("From itself")

    traversed.client.add_edges("Follows", ["gus"], ["hal"], time=10**8)
    traversed.client.barrier()
    page.locator(".vertex").last.press("Enter")
    expect(page.locator("#explorer-title")).to_have_text("Walk 2 of 2")
    expect(page.locator(".vertex").last).to_be_focused()
    assert [name for name, _, _ in dots(page)] == ["User fay", f"Item {item}", "User gus", "User gus"]
    page.get_by_role("button", name="Resume").click()
    expect(vertex(page, "User hal")).to_be_visible()


def test_traversals_say_what_they_leave_out_and_when_a_seed_goes_nowhere(traversed, visit):
    traversed.client.add_edges("Similar", [9000], [9000], time=1)
    traversed.client.barrier()
    page = visit(traversed)
    for fragment, count, place, words in [
        ("far&seed=7", 501, "#summary", "only the best 500 are drawn"),
        ("many&seed=7", 1601, "#summary", "7,500 steps · only the first 16 walks and 100 steps are drawn"),
        ("many&seed=7&walk=30", 201, "#summary", "250 steps · only the first 200 steps are drawn"),
        ("roam&seed=7&walk=11", 801, "#summary", "10 walks · 800 steps"),
        ("near&seed=9000", 1, "#message", "Item 9000 has no neighbors but itself"),
        ("near&seed=9001", 1, "#message", "Item 9001 has no neighbors in"),
        ("roam&seed=9002", 1, "#message", "Item 9002 has no neighbors in"),
        ("roam&seed=9003&walk=2", 1, "#message", "Item 9003 has no neighbors in"),
        ("roam&seed=seven", 0, "#message", "seven"),
    ]:
        page.goto(f"{traversed.url}/#query={fragment}")
        expect(page.locator(place)).to_contain_text(words)
        expect(page.locator(".vertex")).to_have_count(count)
    expect(page.locator("#walk")).to_be_hidden()


def test_the_panels_list_traversals_and_a_graph_worker_that_is_down_is_named(traversed, visit):
    [worker] = traversed.workers("graph")
    page, typed = visit(traversed, query="near"), visit(traversed, query="roam", seed=7)
    expect(page.locator("#plans article", has_text="trail").locator("li").first).to_have_text(
        "2 walks of up to 10 stepsTimeDecay 7d, forward, p 0.5, q 1"
    )
    expect(page.locator("#plans article", has_text="near").locator("li")).to_have_text(
        ["PageRank, best 100Random, alpha 0.15, epsilon 1e-6", "Item → Similar → Item"]
    )
    row = page.locator("#workers tr", has_text=worker["id"])
    expect(row).to_contain_text(re.compile(r"Readyholds shard 0 of 1, [1-9][\d,]+ edges"))
    expect(page.locator(".vertex").first).to_be_visible()
    expect(page.locator("#plot-requests strong")).to_contain_text(re.compile("[1-9]"))  # these two pages' own
    os.kill(worker["pid"], signal.SIGSTOP)
    try:
        expect(row).to_contain_text("Down")
        expect(page.locator("#problems")).to_contain_text("no graph worker")
        page.reload()  # which leaves it with no suggested seed
        for each in (page, typed):
            expect(each.locator("#message")).to_contain_text("graph worker")
            expect(each.locator(".vertex")).to_have_count(0)
    finally:
        with suppress(ProcessLookupError):  # `helios serve` replaces a worker that stays frozen
            os.kill(worker["pid"], signal.SIGCONT)
    expect(page.locator(".vertex").first).to_be_visible()
    expect(typed.locator(".vertex")).to_have_count(801)


def test_a_query_is_drawn_as_what_answers_while_the_list_names_another_kind(traversed, visit):
    traversed.client.install_query("changing", "g.V('Item').outV('Similar').walks(2)")
    listed = {"queries": traversed.client.queries()}
    traversed.client.install_query("changing", "g.V('Item').outV('Similar').ppr(5)")
    page = visit(traversed, query="roam", seed=7)
    page.route("**/v1/queries", lambda route: route.fulfill(json=listed))  # as it was a moment ago
    page.goto(f"{traversed.url}/#query=changing&seed=7")
    expect(page.locator("#explorer-title")).to_have_text("PageRank neighborhood")
    expect(page.locator(".vertex")).to_have_count(6)
