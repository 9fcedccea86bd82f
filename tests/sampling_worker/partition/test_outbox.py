"""What the partitions of one step emit, as records for the log."""

import numpy as np
import pytest

from helios.cluster import topics
from helios.cluster.costs import WORK_BYTES
from helios.cluster.placement import rows_by_partition
from helios.tables.rows import Rows
from helios.wire.messages import Resent, decode_samples, decode_wants
from sampling_worker.partition.outbox import Outbox, WantsKind

KIND = WantsKind(generation=1, level=1, shards=2, cost_bytes=100)
SAMPLES = topics.samples(2, 1)


def wants(*changes):
    """Each is a key, a shard and a change."""
    return np.array([(key, 256 * change + shard) for key, shard, change in changes], np.int64)


def rows(count, words):
    """Each row is its key, a header that holds only its length, and zeros."""
    table = np.zeros((count, words), np.int64)
    table[:, 0], table[:, 1] = np.arange(count), words
    return table.reshape(-1)


def test_wants_are_netted_only_within_one_generation_level_and_shard():
    outbox = Outbox(4)
    outbox.want(KIND, wants((5, 0, +1), (6, 0, +1), (7, 0, +1), (8, 0, +1), (9, 1, -1)))
    outbox.want(KIND, wants((5, 0, -1), (6, 1, -1), (9, 1, -1)))
    outbox.want(KIND._replace(level=2), wants((7, 0, -1)))
    outbox.want(KIND._replace(generation=2), wants((8, 0, -1)))
    sent = [
        (section.generation, section.level, key, packed % 256, packed // 256)
        for _, value in outbox.outputs()
        for section in decode_wants(value)
        for key, packed in section.pairs.tolist()
    ]
    assert sorted(sent) == [
        *((1, 1, 6, 0, +1), (1, 1, 6, 1, -1), (1, 1, 7, 0, +1), (1, 1, 8, 0, +1), (1, 1, 9, 1, -2)),
        *((1, 2, 7, 0, -1), (2, 1, 8, 0, -1)),
    ]
    assert outbox.outputs() == []


def test_costly_wants_reach_their_keys_partitions_in_records_that_a_step_can_afford():
    outbox, found = Outbox(4), {partition: [] for partition in range(4)}
    outbox.want(KIND._replace(cost_bytes=WORK_BYTES // 10), wants(*((key, 0, 1) for key in range(200))))
    for address, value in outbox.outputs():
        keys = [key for section in decode_wants(value) for key in section.pairs[:, 0].tolist()]
        assert address.topic == topics.WANTS and len(keys) <= 10
        found[address.partition] += keys
    assert found == {partition: keys.tolist() for partition, keys in rows_by_partition(np.arange(200), 4)}


def test_a_long_run_is_cut_between_rows_and_stays_ahead_of_what_follows_it():
    outbox, words, end = Outbox(4), rows(300, 1000), Resent("request", 0, True, 0)
    outbox.publish(SAMPLES, 1, words)
    outbox.send(SAMPLES, end)
    values = [value for _, value in outbox.outputs()]
    *runs, last = (section for value in values for section in decode_samples(value))
    assert len(values) == 3 and max(map(len, values)) < 1.01 * topics.MESSAGE_BYTES
    assert [key for run in runs for key in Rows.of(run.words).keys.tolist()] == list(range(300))
    assert np.array_equal(np.concatenate([run.words for run in runs]), words) and last == end


def test_small_runs_share_a_record_and_carry_the_oldest_known_cause():
    outbox = Outbox(4)
    for time_ms in (900, 700, 0, 800):
        outbox.caused_at(time_ms)
    for generation in (1, 2):
        outbox.publish(SAMPLES, generation, rows(3, 5))
    [(address, value)] = outbox.outputs()
    assert address == SAMPLES
    assert [(run.generation, run.born_ms) for run in decode_samples(value)] == [(1, 700), (2, 700)]


@pytest.mark.parametrize(
    "emit_16_bytes",
    [
        lambda outbox: outbox.want(KIND, wants((5, 0, 1))),
        lambda outbox: outbox.publish(SAMPLES, 1, rows(1, 2)),
        lambda outbox: outbox.append([(topics.REJECTIONS, bytes(16))]),
    ],
    ids=["wants", "rows", "records"],
)
def test_every_kind_of_output_fills_the_outbox(emit_16_bytes):
    outbox = Outbox(4, max_bytes=32)
    emit_16_bytes(outbox)
    assert not outbox.full
    emit_16_bytes(outbox)
    assert outbox.full
