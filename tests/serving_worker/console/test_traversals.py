"""The console's drawings of walks and PageRank, in a real browser."""

import os
import re
import signal
from contextlib import suppress
from itertools import combinations
from math import dist

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.cluster import eventually
from tests.serving_worker.console.pages import MARKUP, dots, joined_by, settled_places, vertex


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
