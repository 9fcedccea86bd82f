import os
import subprocess
import sys

import numpy as np
import pytest

from helios import keys
from helios.kernels.hashing import PARTITION_STREAM, SHARD_STREAM, places_of
from helios.tables.entries import keys_of

TEXTS = ["a", "u42", "1234567", "12345678", "123456789", "é" * 20, "x" * 256]


@pytest.mark.skipif(sys.hash_info.algorithm != "siphash13", reason="this Python hashes bytes another way")
def test_string_keys_are_siphash_1_3_as_cpython_computes_it():
    program = f"print([hash(text.encode()) for text in {TEXTS!a}])"
    printed = subprocess.check_output(
        [sys.executable, "-c", program], env=os.environ | {"PYTHONHASHSEED": "0"}
    )
    assert str(keys_of(np.array([text.encode() for text in TEXTS])).tolist()) == printed.decode().strip()


def test_a_key_does_not_depend_on_the_longest_id_beside_it():
    assert keys_of(np.array([b"u42"]))[0] == keys_of(np.array([b"u42", b"x" * 100]))[0]


def test_the_clients_plain_python_agrees_with_the_kernels():
    encoded = [text.encode() for text in TEXTS]
    assert [keys.text_key(text) for text in encoded] == keys_of(np.array(encoded)).tolist()
    ids = [0, 1, -1, 2**53 + 1, 2**63 - 1, -(2**63)]
    for shards in (1, 2, 7, 63):
        assert [keys.shard_of(key, shards) for key in ids] == places_of(
            np.array(ids), SHARD_STREAM, shards
        ).tolist()


def test_placement_is_pinned():
    ids = np.array([0, 1, -1, 42, 2**63 - 1])
    assert keys_of(np.array([b"u42"])).tolist() == [6497640167080870067]
    assert places_of(ids, PARTITION_STREAM, 1000).tolist() == [368, 914, 646, 494, 510]
    assert places_of(ids, SHARD_STREAM, 63).tolist() == [24, 55, 62, 7, 59]


def test_ids_with_a_common_stride_spread_evenly_and_shards_do_not_follow_partitions():
    ids = np.arange(64_000) << 40
    cells = np.bincount(8 * places_of(ids, PARTITION_STREAM, 8) + places_of(ids, SHARD_STREAM, 8))
    assert cells.min() > 850 and cells.max() < 1150
