"""A partition's state, cut into chunks and put together again."""

import numpy as np
import pytest

from helios.errors import CorruptData
from helios.wire.envelope import encode
from helios.wire.messages import decode_chunk
from sampling_worker.checkpoints import CheckpointAssembler, CheckpointWriter
from tests.sampling_worker.lone import Lone

GRAPH = """
graph = { name = "g", partitions = 1 }
vertices.U = {}
edges.E = { from = "U", to = "U" }
queries.q = "g.V('U').outV('E').sample(5)"
"""


@pytest.fixture
def lone():
    lone = Lone(GRAPH)
    add_edges(lone, 0)
    return lone


def add_edges(lone, first):
    lone.add_edges("E", first + np.arange(100), np.arange(100))
    lone.settle()


def begin(lone, first_offset=0, chunk_bytes=500):
    """Gives a writer, and the state that it must hold."""
    partition = lone.sampler.held[0].partition
    return CheckpointWriter(partition, 7, 8, first_offset, chunk_bytes), encode(partition.save())


def chunks(writer, count=10**6):
    return [value for _, value in writer.next_chunks(count)]


def assembled(writer, values):
    assembler = CheckpointAssembler(writer.manifest)
    assembler.add(values)
    return encode(assembler.saved())


def test_the_last_chunk_is_neither_empty_nor_left_out(lone):
    size = len(begin(lone)[1])
    for chunk_bytes, sizes in {size - 1: [size - 1, 1], size: [size], size + 1: [size]}.items():
        writer, state = begin(lone, chunk_bytes=chunk_bytes)
        values = chunks(writer)
        assert [len(decode_chunk(value).data) for value in values] == sizes
        assert assembled(writer, values) == state


def test_updates_between_its_chunks_do_not_reach_a_checkpoint(lone):
    writer, state = begin(lone)
    values = chunks(writer, 2)
    assert len(values) == 2 and not writer.done
    add_edges(lone, 1000)
    values += chunks(writer)
    assert writer.done and assembled(writer, values) == state != begin(lone)[1]


def test_chunks_of_an_abandoned_checkpoint_repeats_and_junk_are_passed_over(lone):
    abandoned = chunks(begin(lone)[0], 3)
    add_edges(lone, 1000)
    writer, state = begin(lone, first_offset=3)
    first, *rest = chunks(writer)
    assert assembled(writer, [*abandoned, first, b"junk", first, *rest]) == state


@pytest.mark.parametrize("how", ["missing", "cut short"])
def test_a_checkpoint_that_lacks_a_chunk_says_which(lone, how):
    writer, _ = begin(lone)
    values = chunks(writer)
    values[2:3] = [] if how == "missing" else [values[2][:-1]]
    with pytest.raises(CorruptData, match=f"chunk 3 of {writer.manifest.chunks} is missing or damaged"):
        assembled(writer, values)
