"""Graph workers' stores with no service around them, fed as `history` would feed them."""

from helios.cluster.placement import is_first_copy, place
from helios.graph_file import parse_graph_file
from helios.query.plan import plan_query
from helios.schema.evolution import evolve
from helios.store import questions, saved
from helios.store.holding import Holding
from helios.store.moments import Moments
from helios.store.pagerank import neighborhoods
from helios.store.store import Store
from helios.store.walking import walks
from helios.updates.batches import NameBatch
from helios.updates.columns import id_column
from helios.updates.writer import Writer
from helios.wire.catalog import Catalog
from helios.wire.messages import decode_history


class Fleet(Writer):
    def __init__(self, graph_toml, shards=1):
        file = parse_graph_file(graph_toml)
        self.schema = file.schema
        self.plans = {name: plan_query(text, file.schema) for name, text in file.queries.items()}
        self.stores = [Store(file.schema, Holding.of(self.plans.values(), n, shards)) for n in range(shards)]
        self.asked = []
        self.drops_names = False
        for store in self.stores:
            for plan in self.plans.values():
                store.prepare(plan)

    def answer(self, name, seeds, by=0, bounded=True):
        store, plan = self.stores[by], self.plans[name]
        ids = id_column(seeds, self.schema.vertices[plan.seed_type].id, "seeds")
        moments = Moments.latest(len(ids), store.newest_us)

        def ask(asked):
            self.asked.append(asked)
            return {shard: questions.reply(self.stores[shard], plan, each) for shard, each in asked.items()}

        for each in self.stores:
            each.settle()
        if plan.is_walk:
            return walks(store, plan, ids, moments, self.schema.salt, ask=ask, bounded=bounded).to_dict()
        return neighborhoods(store, name, plan, ids, moments, ask=ask, bounded=bounded).to_dict()

    def forget(self):
        for store in self.stores:
            store.settle()
            store.forget(store.newest_us)

    def restart(self, folder, mapped=False):
        for shard, store in enumerate(self.stores):
            saved.save(store, folder / str(shard))
            self.stores[shard], _ = saved.load(folder / str(shard), mapped)

    def edit(self, graph_toml):
        self.schema = evolve(self.schema, parse_graph_file(graph_toml).schema)
        for store in self.stores:
            store.adopt(self.schema)

    def _write(self, batches):
        for _, message in place(Catalog("", 1, self.schema, 1), batches(self.schema)):
            for batch in decode_history(message):
                if not self.drops_names if isinstance(batch, NameBatch) else is_first_copy(batch):
                    for store in self.stores:
                        store.add_keyed(batch)
