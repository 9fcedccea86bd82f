"""A graph whose sources are read in this process, from records to an offline graph, with no Kafka."""

import json

import helios
from helios.graph_file import parse_graph_file
from helios.log.interface import Fetched
from helios.sources.reading import SourceReader, open_format
from sampling_worker.partition.ties import Ties

NOW_US = 1_800_000_000 * 10**6
STAMP_MS = 1_700_000_000_000
GRAPH = """
[graph]
name = "bank"
[vertices.Account]
features = { risk = "float32", age = "int64", job = { values = ["baker", "nurse"] }, emb = "float32[2]" }
[vertices.Shop]
id = "string"
[edges.Pays]
from = "Account"
to = "Account"
features = { fee = "float32" }
[edges.Follows]
from = "Account"
to = "Account"
kind = "state"
features = { rank = "int64" }
[edges.Visits]
from = "Account"
to = "Shop"
[queries]
Pays = "g.V('Account').outV('Pays').sample(1000).by('TopK')"
Follows = "g.V('Account').outV('Follows').sample(1000).by('TopK')"
Visits = "g.V('Account').outV('Visits').sample(1000).by('TopK')"
"""


def encoded(record):
    return b"" if record is None else record if isinstance(record, bytes) else json.dumps(record).encode()


def edges_of(sample):
    """Each as (source, destination, weight, time_us)."""
    hop = sample.hops[0]
    ends = (
        sample.vertices[hop.center_type].id[hop.center],
        sample.vertices[hop.neighbor_type].id[hop.neighbor],
    )
    return sorted(zip(*(column.tolist() for column in (*ends, hop.weight, hop.time_us)), strict=True))


def features_of(sample):
    """Of the first seed, those that it has."""
    accounts = sample.vertices["Account"]
    return {
        name: values[0].tolist() for name, values in accounts.features.items() if accounts.present[name][0]
    }


class Bank:
    def __init__(self, folder, source):
        text = f'{GRAPH}[sources.s]\ntopic = "t"\n{source}'
        (folder / "bank.toml").write_text(text)
        file = parse_graph_file(text)
        self.graph, self._schema, self._source = (
            helios.Graph(folder / "bank.toml"),
            file.schema,
            file.sources["s"],
        )
        self.reader = SourceReader(
            file.schema, self._source, open_format(self._source, file.registries.get("s"))
        )
        self._ties = Ties()

    def read(self, *records):
        """Each is a value, or a key and a value. Gives the refusals, and in `taken` how many it got through."""
        keys, values = zip(
            *(each if isinstance(each, tuple) else (None, each) for each in records), strict=True
        )
        count = len(records)
        fetched = Fetched(
            [*map(encoded, values)], [*range(count)], [STAMP_MS] * count, count, [*map(encoded, keys)]
        )
        self.taken, updates, refused = self.reader.read(fetched, NOW_US)
        self._ties.settle("t", self._schema, updates)
        for batch in (batch for each in updates for batch in each.batches()):
            self.graph._store.add(batch)
        return refused

    def edges(self, seeds=range(10)):
        return edges_of(self.graph.sample(self._source.edge, list(seeds)))

    def weights(self):
        return {(src, dst): weight for src, dst, weight, _ in self.edges()}

    def features(self, account):
        return features_of(self.graph.sample("Pays", [account]))
