"""What each kind of Debezium change does. `debezium/` has the same with a real connector's records."""

import pytest

from tests.sources.bank import Bank

FOLLOWS, ACCOUNTS, PAYS = (
    f'{kind}\nenvelope = "debezium"\n' for kind in ('edge = "Follows"', 'vertex = "Account"', 'edge = "Pays"')
)


def change(op, before=None, after=None, ms=1000):
    return {"op": op, "before": before, "after": after, "source": {"ts_ms": ms}, "ts_ms": 9000}


def row(src, dst, weight=1, id=5):
    return {"id": id, "src": src, "dst": dst, "weight": weight}


def test_a_change_has_its_own_time_and_an_older_one_loses(tmp_path):
    bank, key = Bank(tmp_path, FOLLOWS), {"src": 1, "dst": 2}
    after = row(1, 2, 7) | {"created_at": 3}
    assert bank.read((key, change("c", after=after, ms=2000)), (key, change("u", after=row(1, 2, 8)))) == []
    assert bank.edges() == [(1, 2, 7, 2_000_000)]


def test_a_change_wins_over_the_snapshot_before_it_whatever_their_times(tmp_path):
    bank, key = Bank(tmp_path, FOLLOWS), {"src": 1, "dst": 2}
    bank.read((key, change("r", after=row(1, 2, 9), ms=5000)))
    bank.read((key, change("u", after=row(1, 2, 3))))
    assert bank.weights() == {(1, 2): 3}


def test_a_tombstone_deletes_in_place_of_a_compacted_delete_and_yields_to_the_next_insert(tmp_path):
    bank, keys = Bank(tmp_path, FOLLOWS), [{"src": 1, "dst": dst} for dst in range(3)]
    bank.read(*[(key, change("c", after=key)) for key in keys[:2]], *[(key, None) for key in keys])
    assert bank.edges() == []
    assert bank.read(*[(key, change("c", after=key)) for key in keys[1:]], ({"id": 5}, None)) == []
    assert bank.weights() == {(1, 1): 1, (1, 2): 1}


def test_an_update_that_moves_an_end_removes_the_old_edge(tmp_path):
    bank, rows = Bank(tmp_path, FOLLOWS), [row(1, 2), row(1, 3), row(1, None), row(0, 3)]
    bank.read(({"id": 5}, change("c", after=rows[0])))
    assert bank.read(({"id": 5}, change("u", rows[0], rows[1]))) == [] and bank.weights() == {(1, 3): 1}
    [refused] = bank.read(({"id": 5}, change("u", rows[1], rows[2])))
    assert "dst is null" in refused.reason and bank.edges() == []
    assert bank.read(({"id": 5}, change("u", rows[2], rows[3]))) == [] and bank.weights() == {(0, 3): 1}
    assert bank.read(({"id": 5}, change("d", rows[3]))) == [] and bank.edges() == []


@pytest.mark.parametrize(
    ("record", "reason"),
    [
        (change("d", {"id": 5}), "a delete needs the old ends"),
        (change("d", row(None, None, None)), "a delete needs the old ends"),
        (change("d", row(0, 0, 1)), "a delete needs the old ends"),
        (change("u", after=row(1, 3)), "may have moved the edge, needs the old ends"),
        (change("t"), "truncated"),
        (change("m"), "its op is 'm'"),
        (row(1, 2), "it has no op"),
        (change("c", after=row(1, 2, "Alk=")), "decimal.handling.mode=string"),
        (
            change("c", after=row(1, 2) | {"rank": "__debezium_unavailable_value"}),
            "leaves out this large value",
        ),
    ],
)
def test_a_change_that_cannot_be_followed_is_refused_and_changes_nothing(tmp_path, record, reason):
    bank = Bank(tmp_path, FOLLOWS)
    [refused] = bank.read(({"id": 4}, change("c", after=row(0, 0, id=4))), ({"id": 5}, record))
    assert reason in refused.reason and bank.weights() == {(0, 0): 1}


def test_null_clears_only_its_own_feature(tmp_path):
    bank = Bank(tmp_path, ACCOUNTS)
    bank.graph.set_vertices("Account", [1], features={"emb": [[1, 2]]}, time=0)
    bank.read(change("c", after={"id": 1, "risk": 0.5, "age": 7, "job": "baker"}))
    bank.read(change("u", after={"id": 1, "risk": None, "age": 8, "job": "__debezium_unavailable_value"}))
    assert bank.features(1) == {"age": 8, "job": 1, "emb": [1, 2]}
    bank.read(change("u", after={"id": 1, "risk": 0.25, "age": None, "job": ""}))
    assert bank.features(1) == {"risk": 0.25, "emb": [1, 2]}
    assert bank.read(({"id": 1}, change("d"))) == [] and bank.features(1) == {}


@pytest.mark.parametrize("mapping", ["", 'map = { time = "at" }'])
def test_an_event_is_added_once_and_never_changed(tmp_path, mapping):
    bank, paid = Bank(tmp_path, PAYS + mapping), row(1, 2) | {"at": 3, "status": "new"}
    refused = bank.read(
        change("c", after=paid),
        change("u", paid, paid | {"status": "settled"}, ms=2000),
        change("u", paid, paid | {"dst": 3}),
        change("u", after=paid),
        change("d", paid),
        ({"id": 5}, None),
    )
    assert [each.record for each in refused] == [2, 3, 4] and all(
        "are events" in each.reason for each in refused
    )
    assert bank.edges() == [(1, 2, 1, 3_000_000 if mapping else 1_000_000)]


@pytest.mark.parametrize(
    ("source", "key", "before"),
    [
        (FOLLOWS, {"src": 5}, {"src": 5, "dst": 0, "status": "active"}),
        (FOLLOWS, {"src": 5}, {"src": 5, "dst": "AA=="}),
        (FOLLOWS, b"Struct{id=5}", row(0, 0)),
        (ACCOUNTS, {"number": 5}, {"number": 5, "id": 0, "status": "active"}),
    ],
)
def test_the_filler_of_a_delete_is_not_taken_for_vertex_0(tmp_path, source, key, before):
    [refused] = Bank(tmp_path, source).read((key, change("d", before)))
    assert "a delete needs" in refused.reason


def test_a_time_that_is_compared_with_a_list_is_one_refusal(tmp_path):
    after = {"field": "after", "name": "Row", "fields": [{"field": "src", "name": "io.debezium.time.Date"}]}
    record = {"schema": {"fields": [after]}, "payload": change("u", row([1, 2], 3), row(1, 3))}
    assert len(Bank(tmp_path, FOLLOWS).read(record)) == 1
