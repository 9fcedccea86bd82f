"""Caches for the walk kernel, and the same walk in plain Python."""

import numpy as np
import pytest

from helios import limits
from helios.cluster import changes
from helios.graph_file import parse_graph_file
from helios.kernels.rows import BODY, GONE
from helios.keys import shard_of, text_key
from helios.tables.rows import RowTable
from helios.wire.catalog import Catalog
from serving_worker.cache.compiled_query import CompiledQuery, Seeds
from serving_worker.cache.follower import checked_rows

GRAPH = """
graph = { name = "walk" }
vertices = { A = { id = "%s", features = { x = "float16[3]", y = "int64" } }, B = { id = "%s" } }
edges.AA = { from = "A", to = "A", id = "string", features = { z = "float32[2]" } }
edges.AB = { from = "A", to = "B", id = "int" }
edges.BA = { from = "B", to = "A" }
edges.BB = { from = "B", to = "B" }
queries.q = "%s"
"""


def name_of(number):
    return str(number).rjust((1, 8, 9, 256)[number % 4], "x")


def padded(text, words):
    return np.frombuffer(text.encode().ljust(8 * words, b"\0"), np.int64).tolist()


class Case:
    """A query, and a cache in which any row may be missing, evicted, nameless or from an older schema."""

    def __init__(self, random, kinds, hops, shards, vertices, whole_share):
        text, types, sizes = "g.V('A').alias('0')", ["A"], [1]
        for level, kind, fanout in hops:
            level = min(level, len(types) - 1)
            sizes.append(sizes[level] * (fanout := fanout if sum(sizes) * fanout < 100_000 else 1))
            text += f".select('{level}').outV('{types[level]}{kind}').sample({fanout}).alias('{len(types)}')"
            types.append(kind)
        file = parse_graph_file(GRAPH % (*kinds, text))
        self.generation = changes.with_graph_file(
            Catalog("", 1, file.schema, shards), file, None, False
        ).generations[0]
        self.schema, self.plan, self.is_text = (
            file.schema,
            self.generation.plan,
            dict(zip("AB", kinds, strict=True)),
        )
        self.samples, self.named, self.held, words = {}, set(), set(), []
        for table in range(len(self.plan.reservoirs) + len(self.plan.vertex_tables)):
            for number in range(vertices):
                words += self._row(random, table, number, vertices, whole_share)
        self.table = RowTable()
        self.table.put(checked_rows(np.array(words, np.int64), self.generation), keep_empty=True)

    def id(self, kind, number):
        return name_of(number) if self.is_text[kind] == "string" else number

    def key(self, kind, number):
        return text_key(name_of(number).encode()) if self.is_text[kind] == "string" else number

    def seeds(self, numbers):
        ids = [self.id("A", number) for number in numbers]
        return Seeds.of(np.array(ids, "S" if self.is_text["A"] == "string" else np.int64))

    def _row(self, random, table, number, vertices, whole_share):
        reservoirs = self.plan.reservoirs
        edge = reservoirs[table].edge if table < len(reservoirs) else None
        kind = edge[0] if edge else self.plan.vertex_tables[table - len(reservoirs)]
        key, state = self.key(kind, number), "whole"
        if random.random() > whole_share:
            state = random.choice(["missing", "gone", "empty"])
        if state in ("missing", "gone"):
            return [key, BODY | table << 24 | GONE] * (state == "gone")
        self.held.add((table, number))
        body, text, stride = [], 0, 0
        if state == "whole" and edge:
            text = {"AA": random.choice([1, 32]), "AB": 1}.get(edge, 0)
            stride = 3 + text + random.randrange(3)
            self.samples[table, number] = random.choices(range(vertices), k=random.randint(1, 6))
            for neighbor in self.samples[table, number]:
                label = padded("e" * random.randint(1, 8 * text), text) if text else []
                body += [self.key(edge[1], neighbor), 0, 0, *label, *[7] * (stride - 3 - text)]
        elif state == "whole":
            stride = random.randrange(4)
            if self.is_text[kind] == "string" and random.random() <= whole_share:
                text = -(-len(name_of(number)) // 8)
                body = padded(name_of(number), text)
                self.named.add((kind, number))
            body += [1] * stride
        return [key, BODY + len(body) | table << 24 | text << 32 | stride << 40, *body]

    def expected(self, numbers, disjoint):
        """Each hop's edges as pairs of IDs, the edges followed, and the rows on their way."""
        seeds = dict.fromkeys((batch * disjoint, number) for batch, number in enumerate(numbers))
        levels, hops, followed, missed = [seeds], [], 0, set()

        def look_up(kind, batch, number, table):
            own = table in self.plan.tables_at(0) and not shard_of(
                self.key(kind, number), self.generation.shards
            )
            if table is not None and (table, number) not in self.held and not own:
                missed.add((batch, number, table))

        for seed in seeds:
            look_up("A", *seed, self.plan.vertex_table("A"))
        for hop in self.plan.hops:
            kind, level, edges = hop.neighbor_type, {}, []
            for batch, center in levels[hop.center_level]:
                look_up(hop.center_type, batch, center, hop.table)
                for neighbor in self.samples.get((hop.table, center), [])[: hop.fanout]:
                    followed += 1
                    look_up(kind, batch, neighbor, self.plan.vertex_table(kind))
                    is_seed = kind == "A" and (batch, neighbor) in seeds
                    if self.is_text[kind] == "string" and not is_seed and (kind, neighbor) not in self.named:
                        missed.add((batch, neighbor, self.plan.vertex_table(kind)))
                    else:
                        level[batch, neighbor] = None
                        edges.append((self.id(hop.center_type, center), self.id(kind, neighbor)))
            levels.append(level)
            hops.append(edges)
        return hops, followed, len(missed)

    def query(self, edge_limit=limits.MAX_ANSWER_EDGES, byte_limit=limits.MAX_ANSWER_BYTES):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(limits, "MAX_ANSWER_EDGES", edge_limit)
            patch.setattr(limits, "MAX_ANSWER_BYTES", byte_limit)
            query = CompiledQuery(self.schema, self.generation, 0)
            query._template(False), query._template(True)
        return query
