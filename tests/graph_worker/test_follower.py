import copy

import pytest

from helios.cluster import topics
from helios.errors import NewerFormat, Unavailable
from helios.log.interface import Address
from helios.store import saved
from helios.updates.build import edge_batch
from helios.wire.envelope import FORMAT_VERSION, encode
from tests.graph_worker.rig import KNOWS, PAID, PAYS, Rig, graph_with

FIRST = Address(topics.HISTORY, 0)


def restarted(rig, **options):
    follower = rig.start(**options)
    rig.settle()
    return follower


def damage_last_record(rig):
    values = rig.log._partitions[FIRST].values
    values[-1] = values[-1][:-3] + b"bad"
    return len(values) - 1


def test_a_restart_reads_the_snapshot_and_the_tail(rig):
    rig.stop()
    rig.write(2)
    follower = restarted(rig)
    rig.assert_right(follower)
    assert follower.builds == 0


def test_a_worker_does_not_answer_from_a_snapshot_until_it_has_caught_up(rig):
    rig.stop()
    rig.write(2)
    poll, rig.log.reader = rig.log.reader, lambda: _one_at_a_time(poll())
    follower = rig.start()
    while not follower.ready:
        with pytest.raises(Unavailable, match="has not caught up"):
            rig.walks(follower)
        follower.turn(0)
    rig.assert_right(follower)


def _one_at_a_time(reader):
    poll = reader.poll
    reader.poll = lambda max_bytes, wait_s: poll(1, wait_s)
    return reader


def test_a_snapshot_is_saved_when_its_time_has_come_and_something_has_changed(rig):
    snapshots = rig.followers["graph"].snapshots
    for passed_s, seed, count in ((59, None, 0), (600, None, 1), (600, None, 1), (0, 2, 2)):
        rig.now_us += passed_s * 10**6
        if seed:
            rig.write(seed)
        rig.step()
        assert snapshots.saved == count
    follower = restarted(rig)  # with no clean stop
    rig.assert_right(follower)
    assert follower.builds == 0


@pytest.mark.parametrize("harm", ["flip", "cut", "delete"])
def test_a_damaged_or_missing_snapshot_leads_to_a_rebuild(rig, harm):
    rig.stop()
    path = rig.folder / "graph" / saved.FILE_NAME
    content = bytearray(path.read_bytes())
    content[content.rindex((10**6).to_bytes(8, "little"))] ^= 1  # an edge's time
    path.unlink() if harm == "delete" else path.write_bytes(content if harm == "flip" else content[:-9])
    follower = restarted(rig)
    rig.assert_right(follower)
    assert follower.builds == 1


def test_a_snapshot_of_another_graph_or_shard_is_not_used(rig, caplog):
    rig.stop()
    other = Rig(rig.folder)
    other.write(5)
    other.write(6)
    other.assert_right(restarted(other))
    assert "it is of another graph" in caplog.text
    other.stop()
    half = other.start(shard=0, shards=2)
    other.step()
    assert "it is not of graph shard 0 of 2" in caplog.text
    assert half.ready and 0 < half.stores[0].edge_count < 60


@pytest.mark.parametrize(("writes", "reason"), [(0, "ahead of the log"), (3, "the log was replaced")])
def test_a_snapshot_from_after_a_backup_is_not_used_with_that_backup(rig, caplog, writes, reason):
    backup, written = copy.deepcopy(rig.log), list(rig._written)
    rig.write(2)
    rig.settle()
    rig.stop()
    restored = Rig(rig.folder, log=backup)
    restored._written = written
    for seed in range(writes):
        restored.write(10 + seed)
    restored.assert_right(restarted(restored))
    assert reason in caplog.text


def test_a_snapshot_in_a_newer_format_is_refused_and_kept(rig):
    store = rig.followers["graph"].stores[0]
    saved.save(store, rig.folder / "graph", encode({}, FORMAT_VERSION + 1))
    with pytest.raises(NewerFormat, match="upgrade Helios"):
        rig.start().turn(0)
    assert (rig.folder / "graph" / saved.FILE_NAME).exists()


def test_a_disk_that_refuses_a_snapshot_is_a_problem_until_it_takes_one(rig):
    follower, folder = rig.followers["graph"], rig.folder / "graph"
    folder.write_text("a file, where the folder should be")
    rig.now_us += 600 * 10**6
    rig.step()
    assert "no snapshot can be saved" in follower.problems[0]
    rig.assert_right(follower)
    folder.unlink()
    rig.now_us += 60 * 10**6
    rig.step()
    assert not follower.problems and follower.snapshots.saved == 1


def test_a_query_that_needs_other_edges_is_built_while_the_old_answers(rig):
    for seed in range(2, 8):
        rig.write(seed)
    rig.settle()
    follower, expected = rig.followers["graph"], rig.expected()
    poll, rig.log.reader = rig.log.reader, lambda: _one_at_a_time(poll())
    turns_with_two = 0
    for _ in rig.control.install("paid", PAID):
        rig.step()
        turns_with_two += len(follower.stores) == 2
        assert follower.ready and rig.walks(follower) == expected
    assert turns_with_two > 5
    rig.assert_right(follower, "paid")
    assert len(follower.stores) == 1


def test_a_query_that_needs_the_same_edges_reads_nothing_again(rig):
    rig.run(rig.control.install("heavy", PAYS + ".by('EdgeWeight')"))
    rig.assert_right(rig.followers["graph"], "heavy")
    assert rig.followers["graph"].builds == 1


def test_an_index_goes_with_the_last_query_that_used_it(rig):
    def indexes():
        return [len(e.standing.indexes) for s in rig.followers["graph"].stores for e in s.edges.values()]

    rig.run(rig.control.install("heavy", PAYS + ".by('EdgeWeight')"))
    assert indexes() == [1]
    rig.run(rig.control.remove("heavy"))
    rig.step()
    assert indexes() == [0]


def test_what_no_query_needs_is_freed(rig):
    follower = rig.followers["graph"]
    rig.write(2, "Knows")
    rig.run(rig.control.install("knows", KNOWS))
    rig.run(rig.control.remove("pays"))
    rig.settle()
    rig.step()
    assert [{edge for edge, _ in store.holding.lanes} for store in follower.stores] == [{"Knows"}]
    rig.assert_right(follower, "knows")
    follower.finish()
    rig.run(rig.control.remove("knows"))
    rig.step()
    assert follower.ready and not follower.stores and not (rig.folder / "graph").exists()


def test_a_query_waits_for_its_kernels_and_the_others_go_on(rig):
    is_compiled = False
    follower = restarted(rig, can_run=lambda plan: is_compiled or plan.traversal.ways[0].direction == "out")
    installing = rig.control.install("paid", PAID)
    assert "graph worker graph is reading" in rig.waits_for(installing)
    rig.write(2)
    rig.run(rig.control.barrier())
    rig.assert_right(follower)
    is_compiled = True
    rig.run(installing)
    rig.assert_right(follower, "paid")


def test_expired_edges_leave_answers_at_once_and_memory_later(tmp_path):
    rig = Rig(tmp_path, graph_with(knows=KNOWS))
    rig.write(1, "Knows", time=10, count=300)
    rig.write(2, "Knows", time=100)
    follower = restarted(rig)
    before = follower.stores[0].edge_count
    rig.write(3, "Pays", time=150)  # of a type that it does not hold, which moves the clock all the same
    rig.settle()
    rig.assert_right(follower, "knows")
    for _ in range(2):
        assert follower.stores[0].edge_count == before
        rig.now_us += 5 * 10**6
        rig.step()
    assert follower.stores[0].edge_count <= 30 < before
    rig.assert_right(follower, "knows")


def test_the_wall_clock_does_not_go_back_even_over_a_restart(tmp_path):
    rig = Rig(tmp_path, graph_with(pays=PAYS).replace('"event"', '"wall"'))
    rig.write(1)
    follower, latest_us = restarted(rig), rig.now_us
    assert follower.clock_us() == latest_us
    rig.now_us -= 5 * 10**6
    assert follower.clock_us() == latest_us
    rig.stop()
    assert restarted(rig).clock_us() == latest_us


def test_records_that_samplers_reject_are_skipped(rig):
    schema = rig.control.catalog.schema
    unplaced = edge_batch(schema, "Pays", [1], [2], time=1, now_us=rig.now_us)
    rig.log.append([(FIRST, b"stray"), (FIRST, encode([unplaced]))])
    rig.write(2)
    rig.settle()
    assert sum(report.rejected for report in rig.control.samplers.reports()) == 2
    rig.assert_right(rig.followers["graph"])


def test_a_record_that_was_damaged_before_samplers_read_it_is_skipped_once_they_have(rig):
    follower = rig.followers["graph"]
    rig.log.append([(FIRST, encode([]))])
    offset = damage_last_record(rig)
    rig.write(2)
    follower.turn(0)
    assert follower.positions[0] == offset and not follower.problems
    rig.step()
    rig.now_us += 10**6
    rig.settle()
    rig.assert_right(follower)


def test_a_record_that_samplers_folded_and_that_is_damaged_since_stops_a_rebuild(rig):
    rig.write(2)
    rig.settle()
    offset, follower = damage_last_record(rig), rig.start("empty")
    for _ in range(3):
        rig.step()
        rig.now_us += 10**6
    assert not follower.ready
    assert (
        f"offsets {offset} to {offset} of history[0] are missing: the record is damaged"
        in follower.problems[0]
    )
    with pytest.raises(Unavailable, match="stopped rather than give partial"):
        rig.walks(follower)

    # A worker that has the record goes on, also after a restart, and also when a new query cannot be built.
    del rig.followers["empty"]
    rig.stop()
    follower = restarted(rig)
    assert rig.waits_for(rig.control.install("paid", PAID))
    assert "the record is damaged" in follower.problems[0]
    rig.write(3)
    rig.run(rig.control.barrier())
    rig.assert_right(follower)
    rig.run(rig.control.remove("paid"))
    rig.step()
    assert not follower.problems


def test_a_trimmed_history_stops_a_rebuild(rig):
    rig.log.trim(FIRST, 2)
    follower = rig.start("empty")
    rig.step()
    assert not follower.ready and "the log was trimmed" in follower.problems[0]
