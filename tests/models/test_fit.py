"""Which changes to filters and categories an exported model outlasts."""

import numpy as np
import pytest

from helios.errors import Conflict
from helios.graph_file import parse_graph_file
from helios.models.manifest import fingerprint
from helios.query.plan import plan_query
from tests.models.test_model import opened
from tests.offline.graphs import graph_of
from tests.pyg.shop import torch

# isort: split
from helios.pyg import Loader, export_onnx

FILTERS = ".has('amount', gt(100)).has('weight', within(1, 2)).last('7d')"
GRAPH = f"""
[graph]
name = "bank"
clock = "event"

[vertices.A.features]
job = {{ values = ["baker", "nurse"] }}
town = {{ values = ["Oslo"] }}
device = {{ buckets = 10 }}
unread = {{ values = ["a", "b"] }}
age = "int64"

[edges.Pays]
from = "A"
to = "A"
features = {{ amount = "float32", way = {{ values = ["card"] }}, town = {{ values = ["Rome"] }} }}

[queries]
q = "g.V('A').outV('Pays'){FILTERS}.sample(5)"
"""


class Numbers(torch.nn.Module):
    """A seed's job, town, device and age, and the sums of its payments' ways and towns."""

    def forward(self, data):
        edges = torch.stack([data.edge_attr[:, 0], data.town_.float()], 1)
        sums = edges.new_zeros(data.x.size(0), 2).index_add(0, data.edge_index[1], edges)
        return torch.cat([data.x, torch.stack([data.town, data.device, data.age], 1), sums], 1)


def filled(folder, text):
    graph = graph_of(folder, text)
    graph.set_vertices("A", [1, 2], features={"job": ["nurse", "pilot"], "town": ["Oslo", "Lima"]}, time=0)
    payments = {"amount": [500, 500], "way": ["card", "cash"], "town": ["Rome", "Lima"]}
    graph.add_edges("Pays", [1, 2], [2, 1], features=payments, time=0)
    return graph


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    loader = Loader(filled(folder, GRAPH), "q", [1, 2], features={"A": ["job"], "Pays": ["way"]})
    export_onnx(Numbers(), loader, folder / "m.onnx")
    return folder / "m.onnx"


def test_a_value_that_was_listed_after_the_export_is_0_to_the_model(exported, tmp_path):
    text = GRAPH
    for last, new in [("nurse", "pilot"), ("Oslo", "Lima"), ("card", "cash"), ("Rome", "Lima")]:
        text = text.replace(f'"{last}"]', f'"{last}", "{new}"]')
    sample = filled(tmp_path, text).sample("q", [1, 2], disjoint=True)
    output = opened(exported, text, {None: "q"}).run({None: sample}, {})["output"]
    np.testing.assert_array_equal(output, [[2, 1, 0, 0, 1, 1], [0, 0, 0, 0, 0, 0]])
    assert sample.vertices["A"].features["job"][:2].tolist() == [2, 3]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('["a", "b"]', '["b"]'),
        (FILTERS, ".last('168h').has('weight', within(2, 1.0)).has('amount', gt(1e2))"),
    ],
)
def test_a_change_that_the_model_cannot_see_is_accepted(exported, old, new):
    opened(exported, GRAPH.replace(old, new), {None: "q"})


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            '"baker", "nurse"',
            '"nurse", "baker"',
            "'baker' as value 1 of A.job, where the graph file has 'nurse'",
        ),
        ('"baker", "nurse"', '"baker"', "'nurse' as value 2 of A.job, where the graph file has none"),
        ('["card"]', '["cash", "card"]', "'card' as value 1 of Pays.way"),
        ('["Rome"]', '["Oslo"]', "'Rome' as value 1 of Pays.town"),
        ("buckets = 10", "buckets = 11", "A.device as a category of 10 buckets, .* of 11 buckets"),
        (
            '{ values = ["Oslo"] }',
            "{ buckets = 1 }",
            "A.town as a category of listed values, .* of 1 buckets",
        ),
        ("{ buckets = 10 }", '"int64"', "A.device as a category of 10 buckets, .* no such category"),
        ('age = "int64"', "age = { buckets = 3 }", "A.age as plain numbers, .* of 3 buckets"),
        (
            "gt(100)",
            "gte(100)",
            r"trained with .*has\('amount', gt\(100\)\).* has .*has\('amount', gte\(100\)\)",
        ),
        ("gt(100)", "gt(100.5)", r"gt\(100\.5\)"),
        ("'7d'", "'8d'", r"last\('7d'\).* has .*last\('8d'\)"),
        (FILTERS, "", r"'q' has \[A -Pays-> A, 5 by Random, from the seeds\]"),
    ],
)
def test_any_other_change_is_a_conflict(exported, old, new, words):
    with pytest.raises(Conflict, match=words):
        opened(exported, GRAPH.replace(old, new), {None: "q"})


def test_the_line_that_files_keep_for_a_filtered_hop():
    file = parse_graph_file(GRAPH)
    assert fingerprint(plan_query(file.queries["q"], file.schema), file.schema) == [
        "A -Pays-> A.has('weight', within(1, 2)).has('amount', gt(100)).last('7d'), 5 by Random, from the seeds"
    ]
