"""The answering routes over a real follower, in one process, so that a test can choose what happens when."""

import asyncio
import json
from types import SimpleNamespace

import numpy as np
import pytest

from graph_worker.routes import Answering
from helios import limits
from helios.cluster.placement import to_history
from helios.errors import Overloaded, TooLarge, Unavailable
from helios.keys import text_key
from helios.schema.model import SOURCE
from helios.updates.batches import NEVER_US, EdgeBatch, NameBatch
from helios.web.access import Tokens
from tests.graph_worker.rig import PAYS, SAMPLE, Rig, graph_with


def answering_for(rig):
    follower = rig.start()
    rig.settle()
    role = SimpleNamespace(id="graph", tokens=Tokens({}))
    return Answering(SimpleNamespace(follower=follower, role=role, roster=None, requests=0))


async def walks(answering, query_string, may_read=None, fields=None):
    """The client takes no part of the reply until `may_read` is set."""
    scope = {"method": "GET", "http_version": "1.1", "fields": fields or {}, "path_params": {"name": "pays"}}
    parts = []

    async def send(message):
        if may_read:
            may_read.is_wanted = True
            await may_read.wait()
        parts.append(message.get("body", b""))

    await answering.answer(True, scope | {"query_string": query_string}, asyncio.Event().wait, send)
    return json.loads(b"".join(parts))


def test_an_answer_waits_a_moment_for_the_text_of_an_id(tmp_path, monkeypatch):
    graph = graph_with(pays=PAYS).replace("[vertices.Account]", '[vertices.Account]\nid = "string"')
    rig = Rig(tmp_path, graph)
    answering = answering_for(rig)
    src, dst = (np.array([text_key(text)]) for text in (b"a", b"b"))

    def arrive(batch):
        rig.log.append(to_history(rig.control.catalog, [batch]))
        rig.step()

    async def pause_in_which_it_arrives(seconds):
        arrive(NameBatch("Account", dst, np.array([b"b"]), np.array([NEVER_US])))

    async def check():
        with pytest.raises(Unavailable, match="has not reached the graph worker yet"):
            await walks(answering, b"seed=a")
        monkeypatch.setattr(asyncio, "sleep", pause_in_which_it_arrives)
        assert (await walks(answering, b"seed=a"))["id"] == ["a", "b"] * 4

    arrive(EdgeBatch("Pays", src, dst, np.array([5]), np.ones(1, np.float32), side=SOURCE, placed=SOURCE))
    asyncio.run(check())


def test_large_answers_that_nobody_reads_are_bounded_and_small_ones_still_go(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_HELD_ANSWER_BYTES", 2 << 20)
    monkeypatch.setattr(limits, "MAX_ANSWER_BYTES", 2 << 20)
    monkeypatch.setattr("graph_worker.routes._ROOM_PATIENCE_S", 0.05)
    rig = Rig(tmp_path, graph_with(pays="g.V('Account').bothV('Pays').walks(100, length=100)"))
    rig.write(1, count=200)
    answering, large = answering_for(rig), b"seed=1&" * 8

    async def check():
        may_read = asyncio.Event()
        unread = asyncio.create_task(walks(answering, large, may_read))
        while not (hasattr(may_read, "is_wanted") or unread.done()):
            await asyncio.sleep(0.01)
        with pytest.raises(Overloaded, match="memory for large answers"):
            await walks(answering, large)
        assert len((await walks(answering, b"seed=1"))["id"]) == 10_100
        may_read.set()
        assert await unread == await walks(answering, large)
        with pytest.raises(TooLarge, match="2 MiB"):
            await walks(answering, large * 2)

    asyncio.run(check())


def test_a_worker_that_has_not_heard_of_a_switch_answers_from_the_generation_that_is_asked_for(tmp_path):
    rig = Rig(tmp_path)
    rig.write(1)
    answering, old = answering_for(rig), rig.control.catalog.query("pays").id
    follower = rig.followers["graph"]
    follower._catalog_reader.poll = _without_switches(follower._catalog_reader.poll)
    rig.run(rig.control.install("pays", PAYS.replace("walks(4", "walks(7")))
    new = rig.control.catalog.query("pays").id
    assert follower.catalog.query("pays").id == old != new
    answer = asyncio.run(walks(answering, b"seed=1", fields={b"x-helios-generation": b"%d" % new}))
    assert len(answer["offsets"]) == 7 + 1


def _without_switches(poll):
    """Only the first catalog arrives, as if a snapshot or a long push then held the worker up."""
    seen = []

    def first_only(max_bytes, wait_s):
        inputs = {} if seen else poll(max_bytes, wait_s)
        seen.extend(inputs)
        return inputs

    return first_only


def test_a_query_that_has_just_left_the_graph_workers_is_worth_asking_for_again(tmp_path, monkeypatch):
    monkeypatch.setattr("graph_worker.routes._RETRY_S", 0.0)
    rig = Rig(tmp_path)
    answering, old = answering_for(rig), rig.control.catalog.query("pays").id
    rig.run(rig.control.install("pays", SAMPLE))
    rig.step()
    with pytest.raises(Unavailable, match="has just been replaced"):
        asyncio.run(walks(answering, b"seed=1", fields={b"x-helios-generation": b"%d" % old}))


def test_after_a_write_that_stopped_half_way_requests_are_for_another_replica(tmp_path, monkeypatch):
    monkeypatch.setattr("graph_worker.routes._RETRY_S", 0.0)
    rig = Rig(tmp_path)
    answering, follower = answering_for(rig), rig.followers["graph"]
    monkeypatch.setattr(follower.stores[0], "_apply", lambda batch: bytearray(1 << 60))
    rig.write(1)
    with pytest.raises(MemoryError):  # which ends the process
        follower.turn(0)
    with pytest.raises(Unavailable, match=r"is stopping.*MemoryError"):
        asyncio.run(walks(answering, b"seed=1"))
