"""Drives the console in Chromium, against `helios serve`."""

import json
import re
from itertools import combinations
from math import dist

from playwright.sync_api import expect

from tests.cluster import Cluster, eventually
from tests.serving_worker.console.pages import (
    GRAPH,
    MARKUP,
    TOKENS,
    send_unusable,
    settled_places,
    vertex,
)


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


def test_an_edge_shows_its_category_and_what_was_not_sent(cluster, visit):
    cluster.client.add_edges("Follows", ["ada"], ["bo"], time=0, features={"why": ["kin"]})
    cluster.client.barrier()
    page = visit(cluster, query="wide", seed="ada")
    vertex(page, "User bo").focus()
    expect(page.locator("#details dd")).to_have_text(
        ["not set", "1970-01-01 00:00:00 UTC", "1", "2", "not set"]
    )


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
