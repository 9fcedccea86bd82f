"""Whatever happens to a cache's files, the answers are right. Where it must start over, the worker says why."""

import os
import shutil
from contextlib import closing, suppress
from random import Random

import numpy as np
import pytest
from rocksdict import Options, Rdict

from helios.errors import Unavailable
from helios.kernels.rows import BODY
from helios.tables.rows import Rows
from serving_worker.cache.disk import Disk
from tests.serving_worker.pair import SAMPLES, Pair

USERS = range(300)
BUDGETS = {"in memory": 1 << 30, "spilled": 1 << 15}
FLIPS_A_FILE = 6 * int(os.environ.get("HELIOS_DAMAGE_ROUNDS", "1"))


class Crashed:
    """The files that a killed worker leaves: tables, one of them with a deleted range, and a write-ahead log."""

    def __init__(self, folder):
        self.pair, self.files, random = Pair(folder / "cache"), folder / "files", np.random.default_rng(0)
        pair = self.pair
        pair.disk.write(1, Rows.of(np.array([len(USERS), BODY])))  # a row that only the deleted range hides
        for round in range(3):  # a fourth table would start a compaction
            if round:
                pair.disk._opened.flush()  # as when its memory fills up
            if round == 1:
                pair.disk.wipe()
                pair.start_replica()
            pair.add(
                "Click",
                random.integers(len(USERS), size=1_500),
                random.integers(200, size=1_500) + 200 * round,
            )
            pair.add("Similar", *random.integers(800, size=(2, 500)))
            pair.settle()
            pair.replica.finish()
        self.expected, self.rows = pair.sample(*USERS).to_dict(), pair.replica.cache.rows
        shutil.copytree(pair.folder, self.files)

    def restart(self, damage, budget_bytes):
        """Checks the first answer that a worker gives from the damaged files."""
        pair = self.pair
        pair.disk.close()
        shutil.rmtree(pair.folder)
        damage(shutil.copytree(self.files, pair.folder))
        pair.disk = Disk(pair.folder)
        pair.start_replica(budget_bytes)
        for _ in range(1_000):
            pair.turn()
            if step := pair.sampler.prepare(0):
                assert pair.sampler.commit(step)
            with suppress(Unavailable):
                if sample := pair.sample(*USERS):
                    assert sample.to_dict() == self.expected and pair.replica.cache.rows == self.rows
                    return
        raise AssertionError("the worker never answered")


@pytest.fixture(scope="module")
def crashed(tmp_path_factory):
    crashed = Crashed(tmp_path_factory.mktemp("damage"))
    with closing(crashed.pair):
        yield crashed


def flip(name, bit):
    def damage(folder):
        data = bytearray((folder / name).read_bytes())
        data[bit // 8] ^= 1 << bit % 8
        (folder / name).write_bytes(data)

    return damage


@pytest.mark.parametrize("budget", BUDGETS)
def test_one_flipped_bit_anywhere(crashed, budget, caplog):
    random, rebuilt = Random(budget), set()
    for path in sorted(crashed.files.iterdir()):
        if not (bits := 8 * path.stat().st_size) or path.name.startswith("LOG"):
            continue
        places = [random.randrange(bits) for _ in range(FLIPS_A_FILE)]
        if path.suffix == ".sst":  # the index, the filter, deleted ranges and the footer
            places += [bits - 1 - random.randrange(8 * 2_000) for _ in range(FLIPS_A_FILE)]
        for bit in places:
            print(path.name, bit)
            logged = len(caplog.text)
            crashed.restart(flip(path.name, bit), BUDGETS[budget])
            if "It is being deleted" in caplog.text[logged:]:
                rebuilt.add(path.suffix or path.name.partition("-")[0])
    assert caplog.text.count("It is being deleted") == caplog.text.count(
        f"{crashed.pair.folder} is damaged: "
    )
    assert rebuilt >= {".sst", "MANIFEST", "CURRENT"}
    assert (crashed.pair.replica.cache.disk_answers > 0) == (budget == "spilled")


def test_a_flipped_bit_that_makes_a_manifest_look_cut_short(crashed, caplog):
    """RocksDB then forgets a table, and still replays the later writes, with their bookmark."""
    [manifest] = crashed.files.glob("MANIFEST-*")
    data, starts = manifest.read_bytes(), [0]
    while (at := starts[-1]) < len(data):  # a record's length is in its bytes 4 and 5
        crashed.restart(flip(manifest.name, 8 * (at + 5) + 6), BUDGETS["in memory"])
        starts.append(at + 7 + int.from_bytes(data[at + 4 : at + 6], "little"))
    assert all(f"{manifest.name} has a broken record at byte {at}." in caplog.text for at in starts[:-1])


@pytest.mark.parametrize("how", ["missing", "empty", "halved"])
def test_a_file_that_is_lost_or_cut_short(crashed, how):
    for path in crashed.files.iterdir():

        def damage(folder, path=path):
            (folder / path.name).unlink()
            if how != "missing":
                (folder / path.name).write_bytes(
                    path.read_bytes()[: path.stat().st_size // 2 * (how == "halved")]
                )

        print(path.name)
        crashed.restart(damage, BUDGETS["in memory"])


def row(key, header, *body):
    return np.array([key, header, *body], np.int64).tobytes()


ROW_KEY = (1).to_bytes(4, "big") + b"\0" + (7).to_bytes(8, "little")
WRONG_VALUES = {
    "bookmark": (b"\xffbookmark", b"{", "its bookmark cannot be read"),
    "format": (b"\xffformat", b"one", "its format is given as b'one'"),
    "key": (b"\0short", row(7, BODY), "is no row's key"),
    "half a word": (ROW_KEY, b"1234", "not the row that its key names"),
    "another row": (ROW_KEY, row(8, BODY), "not the row that its key names"),
    "too long a length": (ROW_KEY, row(7, 1 << 20), "not the row that its key names"),
    "entries of no width": (ROW_KEY, row(7, BODY + 1, 0), "fit no query"),
}


@pytest.mark.parametrize("what", WRONG_VALUES)
def test_a_wrong_value_under_a_good_checksum(crashed, what, caplog):
    key, value, reason = WRONG_VALUES[what]

    def damage(folder):
        with closing(Rdict(str(folder), Options(raw_mode=True))) as db:
            db[key] = value

    crashed.restart(damage, BUDGETS["in memory"])
    assert reason in caplog.text


def test_a_damaged_cache_is_sent_again_once_the_log_is_trimmed(tmp_path, caplog):
    crashed = Crashed(tmp_path)
    with closing(crashed.pair) as pair:
        pair.trim(SAMPLES)
        crashed.restart(flip(max(crashed.files.glob("*.sst")).name, 80_000), BUDGETS["in memory"])
        assert pair.replica.feeds[1].request and "checksum mismatch" in caplog.text
