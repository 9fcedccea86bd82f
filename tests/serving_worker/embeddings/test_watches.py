"""Watches on a real `helios serve`. Each test has IDs of its own, and leaves no risk above 1,000,000."""

import asyncio
import json
import os
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

import helios
from helios import limits
from tests.cluster import clean_environment, command, eventually
from tests.serving_worker.embeddings.bank import (
    TOKENS,
    Sums,
    ask,
    data_in,
    heard,
    install,
    link,
    metric,
    raw_watch,
    set_risks,
)
from tests.web.shop import ok, refusal

PATH = "/v1/models/risk/changes"


@contextmanager
def watching(cluster, name="risk", above=None):
    """A watch that misses a row is closed in the end, which fails its test."""
    with cluster.client.watch(name, above) as changes:
        timer = threading.Timer(120, changes.close)
        timer.start()
        try:
            yield changes
        finally:
            timer.cancel()


def test_a_watch_has_every_change_since_the_call_and_none_from_before(cluster):
    accounts, users = range(1000, 1010), [f"w é\n\n{n}" for n in range(10)]
    set_risks(cluster, "Account", {999: 1, 998: 1})
    cluster.client.barrier()
    with watching(cluster) as changes:
        set_risks(cluster, "Account", dict.fromkeys(accounts, 2) | {998: None})
        set_risks(cluster, "User", dict.fromkeys(users, 3))
        link(cluster, users, accounts)
        cluster.client.barrier()  # all before the first `next`
        wanted = {id: [2, 3] for id in accounts} | {id: [3, 2] for id in users} | {998: None}
        assert dict(heard(changes, wanted)).keys() == wanted.keys()


def test_a_threshold_tells_of_rises_and_falls_and_nothing_else(cluster):
    falling, leaving, staying, rising, low = ([f"{kind}{n}" for n in range(6)] for kind in "flsrq")
    set_risks(cluster, "User", dict.fromkeys(falling + leaving + staying, 9) | dict.fromkeys(rising + low, 1))
    cluster.client.barrier()
    with watching(cluster, above=5) as changes:
        risks = dict.fromkeys(falling + low, 5) | dict.fromkeys(leaving) | dict.fromkeys(rising, 6)
        set_risks(cluster, "User", risks)
        wanted = {id: risk and [risk, 0] for id, risk in risks.items() if id not in low}
        assert dict(heard(changes, wanted)) == wanted
        set_risks(cluster, "User", dict.fromkeys(falling + leaving, 4) | dict.fromkeys(low))
        cluster.client.barrier()
        set_risks(cluster, "User", dict.fromkeys(rising, 2))
        assert dict(heard(changes, {id: [2, 0] for id in rising})).keys() == set(rising)


def test_the_stream_is_server_sent_events_that_can_begin_with_the_current_rows(sharded):
    refusal(ask(sharded, PATH), 403)
    ids = range(2**60, 2**60 + 8)
    set_risks(sharded, "Account", dict.fromkeys(ids, 2**21))
    sharded.client.barrier()
    with raw_watch(sharded, f"{PATH}?above=2e6&ids=string", {"Last-Event-ID": "0"}) as response:
        assert response.readline() == b"id: 0\n"
        left, batches = set(map(str, ids)), data_in(response)
        while left:
            batch = next(batches)
            rows = len(batch["id"])
            assert left >= set(batch["id"]) and batch["vertex"] == "Account"
            assert (batch["values"], batch["present"]) == ([[2**21, 0]] * rows, [True] * rows)
            left -= set(batch["id"])
        assert next(line for line in response if line.strip()) == b": keep-alive\n"
        assert metric(sharded, "watchers") == 2
    eventually(lambda: metric(sharded, "watchers") == 0)
    set_risks(sharded, "Account", dict.fromkeys(ids))


def test_a_watch_goes_on_across_a_replacement_and_ends_with_the_model(sharded):
    gone, kept = list(range(1200, 1208)), list(range(1210, 1218))
    set_risks(sharded, "User", {"owner": 2e5})
    set_risks(sharded, "Account", dict.fromkeys(kept, 2e5))
    link(sharded, ["owner"] * 8, gone)
    install(sharded, "replaced", Sums())
    sharded.client.barrier()
    with watching(sharded, "replaced", 1e5) as alerts, watching(sharded, "replaced") as changes:
        install(sharded, "replaced", Sums(0.25, "Shares", ["Account"], width=4))
        wanted = dict.fromkeys([*gone, "owner"]) | {id: [5e4, 0] for id in kept}
        assert dict(heard(alerts, wanted)) == wanted
        heard(changes, wanted)
        set_risks(sharded, "Account", dict.fromkeys(kept, 8e5))
        heard(alerts, {id: [2e5, 0] for id in kept})
        sharded.client.remove_model("replaced")
        with pytest.raises(helios.NotFound, match="the model 'replaced' was removed"):
            list(alerts)


def test_a_watcher_that_does_not_read_holds_up_nothing_and_gets_the_latest_values(whole):
    ids, rounds = range(10_000, 11_000), 8
    install(whole, "wide", Sums(outputs=["Account"], width=1024))  # 9 MB a round, to fill the sockets
    with raw_watch(whole, "/v1/models/wide/changes") as response:
        for risk in range(1, rounds + 1):
            set_risks(whole, "Account", dict.fromkeys(ids, 1000 * risk + 0.125))
            whole.client.barrier()
        assert (whole.client.embeddings("wide", ids).values[:, 0] == 1000 * rounds + 0.125).all()
        last, rows, batches = {}, 0, data_in(response)
        while last != dict.fromkeys(ids, 1000 * rounds + 0.125):
            batch = next(batches)
            assert len(batch["id"]) <= 32
            last |= {id: row[0] for id, row in zip(batch["id"], batch["values"], strict=True)}
            rows += len(batch["id"])
        assert rows < len(ids) * rounds * 0.75
    whole.client.remove_model("wide")


def test_watchers_are_bounded_and_a_closed_one_makes_room(whole):
    eventually(lambda: metric(whole, "watchers") == 0)
    with ExitStack() as stack, ThreadPoolExecutor(32) as pool:
        watches = list(map(stack.enter_context, pool.map(whole.client.watch, ["risk"] * limits.MAX_WATCHERS)))
        assert "128 watches are open" in refusal(ask(whole, PATH, level="WRITE"), 429)
        watches[0].close()
        whole.client.watch("risk").close()


def test_another_thread_can_close_a_watch_or_its_client(whole):
    with ThreadPoolExecutor() as pool, helios.Client(whole.url, token=TOKENS["HELIOS_WRITE_TOKEN"]) as client:
        for closes_client in (False, True):
            changes = client.watch("risk", 1e9)
            reading = pool.submit(list, changes)
            eventually(changes._reading.locked)
            (client if closes_client else changes).close()
            assert reading.result(120) == [] == list(changes)
    eventually(lambda: metric(whole, "watchers") == 0)


def test_the_async_watch(sharded):
    async def check():
        async with helios.AsyncClient(sharded.url, token=TOKENS["HELIOS_WRITE_TOKEN"]) as client:
            with pytest.raises(helios.NotFound):
                await client.watch("rusk")
            awaited = await client.watch("risk", above=1e6)
            async with client.watch("risk", above=1e6) as entered:
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(anext(entered), 0.05)
                for risk in (2**21, 1):
                    set_risks(sharded, "Account", {1300: risk})
                    for changes in (awaited, entered):
                        batch = await anext(changes)
                        assert (batch.id.tolist(), batch.values.tolist()) == ([1300], [[risk, 0]])
            waiting = asyncio.ensure_future(anext(awaited, "ended"))
            await asyncio.sleep(0)
        assert await waiting == await anext(entered, "ended") == "ended"

    sharded.client.barrier()
    asyncio.run(asyncio.wait_for(check(), 120))


def test_the_command_prints_changes_until_it_is_interrupted(whole):
    environment = clean_environment(HELIOS_URL=whole.url, HELIOS_TOKEN=TOKENS["HELIOS_WRITE_TOKEN"])
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "env": environment}
    whole.client.barrier()
    with ExitStack() as stack:
        # A job in the background ignores SIGINT, and so would its children.
        stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))
        text, lines = processes = [
            stack.enter_context(
                subprocess.Popen([*command(), "watch", "risk", "--above", "1e6", *flags], **pipes)
            )
            for flags in ([], ["--json"])
        ]
        for process in processes:
            stack.callback(process.kill)
        assert text.stderr.readline() == lines.stderr.readline() == "watching risk\n"
        set_risks(whole, "User", {"shell": 1e6 + 1})
        assert text.stdout.readline().startswith("User shell  [1")
        assert json.loads(lines.stdout.readline())["values"] == [[1e6 + 1, 0]]
        set_risks(whole, "User", {"shell": None})
        assert text.stdout.readline() == "User shell  (not in the graph)\n"
        text.send_signal(signal.SIGINT)
        assert text.wait(60) == 0


def test_lookups_and_watches_outlast_a_graph_worker(sharded):
    fallen, left, risen = (list(range(start, start + 8)) for start in (1400, 1410, 1420))
    with sharded.graph_worker("spare", 1, 2):
        eventually(lambda: sum(each["ready"] for each in sharded.workers("graph")) == 3)
        (spare,) = (each for each in sharded.workers("graph") if each["id"] == "spare")
        with ExitStack() as stack:
            watches = []
            while not metric(sharded, "watchers", [spare]):  # a watch takes either replica
                watches.append(stack.enter_context(watching(sharded, above=1e6)))
            changes = watches[-1]
            set_risks(sharded, "Account", dict.fromkeys(fallen + left, 2**21))
            heard(changes, {id: [2**21, 0] for id in fallen + left})
            os.kill(spare["pid"], signal.SIGKILL)
            for _ in range(20):
                answer = ask(sharded, "/v1/models/risk/embeddings", {"ids": fallen, "vertex": "Account"})
                assert len(ok(answer)["values"]) == 8
            # The watch is not being read, so all of this happens before it resumes.
            risks = dict.fromkeys(fallen, 1) | dict.fromkeys(left) | dict.fromkeys(risen, 2**22)
            set_risks(sharded, "Account", risks)
            eventually(lambda: sharded.client.embeddings("risk", risen, "Account").present.all())
            wanted = {id: risk and [risk, 0] for id, risk in risks.items()}
            assert dict(heard(changes, wanted)) == wanted
    set_risks(sharded, "Account", dict.fromkeys(risen))


def test_an_async_watch_outlasts_its_serving_worker(whole):
    async def check():
        client = helios.AsyncClient(whole.url, token=TOKENS["HELIOS_WRITE_TOKEN"])
        async with client, client.watch("risk", above=1e6) as changes:
            set_risks(whole, "User", {"told": 2**21})
            assert (await anext(changes)).id.tolist() == ["told"]
            family = psutil.Process(whole.process.pid).children(recursive=True)
            for reader in [each for each in family if each.name() == "helios-reader"] or pytest.fail(
                "no reader"
            ):
                reader.kill()
            set_risks(whole, "User", {"told": 1, "missed": 2**22})
            whole.client.barrier()
            batches = [await anext(changes), await anext(changes)]
        assert {rows.id[0]: rows.values[0, 0] for rows in batches} == {"missed": 2**22, "told": 1}

    psutil = pytest.importorskip("psutil")
    asyncio.run(asyncio.wait_for(check(), 120))


def test_a_stop_does_not_wait_for_a_watch_which_then_says_that_it_is_lost(whole):
    """It comes last, since the graph stays stopped."""
    with raw_watch(whole, PATH), whole.client.watch("risk") as changes:
        whole.client._connection.timeout_s = 0.5
        assert whole.stop() == 0
        assert "graceful shutdown exceeded" not in whole.output
        with pytest.raises(helios.Unavailable, match="the watch of 'risk' was lost, and cannot go on"):
            list(changes)
