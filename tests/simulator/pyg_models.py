"""Histories for the models of the zoo. Importing this needs PyTorch.

A file fixes its relations and features. The rest of the schema is drawn: IDs, kinds of edge, TTLs and the clock.
"""

import functools
from random import Random

from tests.embeddings import zoo
from tests.embeddings.exported import PygModel
from tests.simulator.scenario import ModelScenario

_FEATURES = {"A": {"x": "float32", "y": "float16[3]", "unused": "int64"}, "B": {"z": "int64"}}
_CHOSEN = {"A": ["y", "x"], "B": ["z"]}
# Whether the edge types are directed, and the relations.
_HOMOGENEOUS = [(True, (("A", "E", "A"),)), (True, (("A", "rev_E", "A"),)), (False, (("A", "E", "A"),))]
_HETEROGENEOUS = [
    (True, (("A", "E", "A"), ("A", "F", "B"), ("B", "rev_F", "A"))),
    (True, (("A", "rev_E", "A"), ("A", "E", "A"), ("A", "F", "B"), ("B", "rev_F", "A"))),
    (False, (("A", "E", "A"), ("A", "F", "B"), ("B", "F", "A"))),
]


class PygSource:
    barriers = 2  # before the last one. Each of the zoo's many models has a history in every run of the tests

    def __init__(self, name, seed):
        """With the name "pyg", seeds go through the zoo."""
        self._name = zoo.NAMES[seed % len(zoo.NAMES)] if name == "pyg" else name
        shapes = _HOMOGENEOUS if self._name in zoo.HOMOGENEOUS else _HETEROGENEOUS
        self._directed, self._relations = Random(f"shape {seed}").choice(shapes)

    def scenario(self, rng, changing):
        scenario = _Scenario(rng, changing, self._directed)
        if "gcn" in self._name or self._name == "hetero_conv_weighted":
            scenario._WEIGHTS = (
                0,
                1,
                0.5,
                3,
            )  # a negative degree has no root, and NaN would reach every vertex
        return scenario

    def model(self, rng, schema):
        return _exported(self._name, self._directed, self._relations)


class _Scenario(ModelScenario):
    _CATEGORY_SHARE = 0

    def __init__(self, rng, changing, directed):
        self._directed = directed
        super().__init__(rng, changing)

    def _draw_types(self):
        self.vertices = {
            name: self._kind(id=self.rng.choice(["int", "string"])) | {"features": dict(features)}
            for name, features in _FEATURES.items()
        }
        self.edges = {
            name: self._edge() | {"from": "A", "to": to, "directed": self._directed}
            for name, to in ("EA", "FB")
        }


@functools.cache
def _exported(name, directed, relations):
    scenario = _Scenario(Random(0), False, directed)
    scenario.vertex_count = 12
    features = {source: _CHOSEN[source] for source, _, _ in relations}
    records = [
        record | {"weight": 2} if record.get("weight", 1) < 0 else record for record in scenario.records(80)
    ]
    return PygModel(name, scenario.toml, records, relations, features)
