import gzip
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path

import pytest

from helios.files.load import Load
from helios.graph_file import read_graph_file
from tests.example_loads import LOADS
from tests.files.commands import load_commands
from tests.files.loading import plain_rows
from tests.real_data import data_file

EXAMPLES = Path(__file__).parents[2] / "examples"
ROW_COUNTS = {
    "movielens/ratings.csv": 100_836,
    "movielens/movies.csv": 9_742,
    "ldbc-finbench/Account.csv": 6_200,
    "ldbc-finbench/AccountTransferAccount.csv": 37_861,
    "ldbc-finbench/AddAccountTransferAccountWrite12.csv": 9_546,
    "ldbc-snb/person_0_0.csv": 222,
    "ldbc-snb/comment_0_0.csv": 2_218,
    "ldbc-snb/forum_0_0.csv": 805,
    "ldbc-snb/person_knows_person_0_0.csv": 825,
    "ldbc-snb/person_likes_comment_0_0.csv": 624,
    "ldbc-snb/forum_hasMember_person_0_0.csv": 3_584,
    "snap/sx-mathoverflow.txt.gz": 506_550,
    "snap/soc-sign-bitcoinotc.csv.gz": 35_592,
    "snap/CollegeMsg.txt.gz": 59_835,
    "konect/out.opsahl-ucsocial": 59_835,
    "cora/cora.cites": 5_429,
    "cora/cora.content.gz": 2_708,
}
EVERY_LOAD = {path: (example, options) for example, loads in LOADS.items() for path, options in loads}


def example_load(path):
    example, options = EVERY_LOAD[path]
    return Load(data_file(path), read_graph_file(EXAMPLES / f"{example}.toml").schema, options)


@pytest.mark.parametrize("example", LOADS)
def test_an_examples_comments_give_the_loads_of_the_table(example):
    commands = load_commands((EXAMPLES / f"{example}.toml").read_text())
    assert commands == [(f"$DATA/{path}", options) for path, options in LOADS[example]]


@pytest.mark.parametrize("path", ROW_COUNTS)
def test_every_real_file_loads_whole(path):
    load = example_load(path)
    assert sum(map(len, load)) == load.result.loaded == ROW_COUNTS[path]
    assert not [notice for notice in load.result.notices if "no column for" in notice or "1970" in notice]


def test_real_ids_and_fractional_times_match_a_plain_reading():
    path = "snap/soc-sign-bitcoinotc.csv.gz"
    lines = gzip.decompress(data_file(path).read_bytes()).decode().split()
    times = [time for batch in example_load(path) for time in batch.time_us.tolist()]
    assert times == [round(Decimal(line.split(",")[3]) * 10**6) for line in lines]

    path = "ldbc-finbench/AccountTransferAccount.csv"
    cells = [line.split("|") for line in data_file(path).read_text().splitlines()[1:]]
    rows = [row for batch in example_load(path) for row in plain_rows(batch)]
    epoch = datetime(1970, 1, 1)
    assert [(row["src"], row["dst"], epoch + timedelta(microseconds=row["time_us"])) for row in rows] == [
        (int(src), int(dst), datetime.fromisoformat(time)) for src, dst, _, time in cells
    ]
