"""A graph with categories on vertices and edges, its updates, and the numbers that its answers must have."""

import json

import numpy as np

from helios.graph_file import parse_graph_file
from helios.keys import text_key
from helios.models.program import PROGRAM_FORMAT, Aggregate, Program, Stage, Value, relations_of
from tests.embeddings.programs import RandomModel

JOBS = ["nurse", "baker", "pilot", "éleveur", "clerk"]
WAYS = ["wire"]
MORE_JOBS, MORE_WAYS = [*JOBS, "smith"], [*WAYS, "cash"]
DEVICES, SHOPS = 1_000, 7

HUB, PEOPLE = 0, 1_001
_JOB_TEXTS = [*MORE_JOBS, None, "poet"]
_WAY_TEXTS = ["cash", None, "wire", "Wire", "wire"]


def graph_text(jobs=JOBS, ways=WAYS):
    return f"""
[graph]
name = "people"
partitions = 2

[vertices.Person.features]
job = {{ values = {json.dumps(jobs)} }}
age = "int64"
device = {{ buckets = {DEVICES} }}

[edges.Pays]
from = "Person"
to = "Person"
features = {{ way = {{ values = {json.dumps(ways)} }}, fee = "float16[2]", shop = {{ buckets = {SHOPS} }} }}

[queries]
pays = "g.V('Person').outV('Pays').sample(1000).outV('Pays').sample(1)"
near = "g.V('Person').outV('Pays').ppr(5)"
"""


def person(id):
    """Every eleventh has no record at all."""
    if id % 11 == 10:
        return dict.fromkeys(["job", "age", "device"])
    return {"job": _JOB_TEXTS[id % 8], "age": id % 3 or None, "device": f"phone {id}" if id % 4 else None}


def payment(time):
    fee, shop = [time % 2, 0] if time % 3 else None, f"shop {time}" if time % 7 else None
    return {"way": _WAY_TEXTS[time % 5], "fee": fee, "shop": shop}


def fill(writer):
    """The hub pays everyone, and the others pay in a ring. An edge's time tells it from the rest."""
    others = np.arange(1, PEOPLE)
    src, dst = np.r_[np.full(len(others), HUB), others], np.r_[others, np.roll(others, -1)]
    times, ids = list(range(len(src))), [id for id in range(PEOPLE) if id % 11 != 10]
    writer.add_edges("Pays", src, dst, time=times, features=_columns(map(payment, times)))
    writer.set_vertices("Person", ids, time=1, features=_columns(map(person, ids)))


def _columns(records):
    records = list(records)
    return {name: [record[name] for record in records] for name in records[0]}


def place(text, listed):
    return listed.index(text) + 1 if text in listed else 0


def bucket(text, buckets):
    return 0 if text is None else text_key(text.encode()) % 2**64 % buckets + 1


def person_numbers(id, jobs=JOBS):
    sent = person(id)
    return {
        "job": place(sent["job"], jobs),
        "age": sent["age"] or 0,
        "device": bucket(sent["device"], DEVICES),
    }


def payment_numbers(time, ways=WAYS):
    sent = payment(time)
    return {
        "way": place(sent["way"], ways),
        "fee": sent["fee"] or [0, 0],
        "shop": bucket(sent["shop"], SHOPS),
    }


def assert_numbered(answer, jobs=JOBS, ways=WAYS):
    """For an answer in the form of its JSON."""
    people = answer["vertices"]["Person"]
    ids = list(map(int, people["id"]))
    assert people["features"] == _columns(person_numbers(id, jobs) for id in ids)
    assert people["present"] == _sent(map(person, ids))
    for hop in answer["hops"]:
        times = [time_us // 10**6 for time_us in hop["time_us"]]
        assert hop["features"] == _columns(payment_numbers(time, ways) for time in times)
        assert hop["present"] == _sent(map(payment, times))


def _sent(records):
    return {name: [value is not None for value in column] for name, column in _columns(records).items()}


class Numbers(RandomModel):
    """A person's output is their job and device, and then the sums of their payers'."""

    def __init__(self, jobs=JOBS):
        schema = parse_graph_file(graph_text(jobs)).schema
        along, declared = relations_of(schema, "Pays")[0], schema.vertices["Person"].features
        self._values = {"x": Value("Person", 2), "sum": Value("Person", 2), "out": Value("Person", 4)}
        self._weights = {"out": (np.eye(4, dtype=np.float32), np.zeros(4, np.float32))}
        self.program = Program(
            PROGRAM_FORMAT,
            [along],
            {"Person": {name: declared[name].type_text for name in ("job", "device")}},
            self._values,
            {"Person": "x"},
            [Aggregate("sum", along, "sum", "x"), Stage("Person", ("x", "sum"), ("out",))],
            {"Person": "out"},
            {"Person": {"job": tuple(jobs)}},
        )
        self.content = self._file()


def expected_outputs(jobs):
    x = np.array([[person_numbers(id, jobs)[name] for name in ("job", "device")] for id in range(PEOPLE)])
    return np.c_[x, np.r_[[[0, 0]], np.roll(x[1:], 1, axis=0) + x[HUB]]].tolist()
