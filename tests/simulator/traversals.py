"""What must hold of the graph workers' walks and PageRank."""

from itertools import pairwise
from typing import NamedTuple

from graph_worker import answers
from helios.errors import Unavailable
from helios.updates.columns import id_column
from helios.wire.catalog import Generation
from tests.offline.graphs import graph_of, with_queries
from tests.offline.random_graphs import write_in_batches
from tests.oracle import assert_same


class Request(NamedTuple):
    generation: Generation
    seeds: list
    start: list | None
    salt: int | None


class Answered(NamedTuple):
    request: Request
    answer: dict
    clock_s: float
    sent: int  # how many records had been
    toml: str


class Traversals:
    def __init__(self, world):
        self.world, self.rng, self.seen = world, world.rng, world.seen
        self._latest, self._past = [], []

    def check_after_a_barrier(self, every_query=False):
        """Every worker that answers gives the oracle's answer, and so does `helios.Graph`."""
        world, self._latest = self.world, []
        generations = [each for each in world.coordinator.control.catalog.traversals if each.active]
        if not generations:
            return
        oracle, graph, is_wall = world.oracle(), self._offline(generations), world.scenario.clock == "wall"
        newest_s = max(record["time"] for record in world.sent)
        clock_s = world.scenario.now_s if is_wall else newest_s
        for generation in generations:
            request = self._request(generation)
            expected = _from_oracle(oracle, request)
            answered = Answered(request, expected, clock_s, len(world.sent), world.scenario.toml)
            self._latest.append(answered)
            for replica in world.graph_replicas:
                if (online := self._online(replica, request)) is None:
                    assert not every_query, f"no answer to {generation.text}"
                    continue
                assert_same(online, expected)
                kind = "walks" if generation.plan.is_walk else "ppr"
                self.seen[f"{kind} checked at {replica.shards} graph shards"] += 1
                self.seen["live traversal checked"] += not generation.from_file
                answered = answered._replace(answer=online)
            if newest_s <= clock_s:  # `as_of` stands in for the simulated wall clock, but hides what is ahead
                assert_same(_from_graph(graph, request, clock_s if is_wall else None), answered.answer)
                self._past += [answered] * (answered.answer is not expected)

    def check_again(self, replica, after):
        """For as long as nothing has changed since the barrier."""
        for answered in self._latest:
            if (online := self._online(replica, answered.request)) is not None:
                assert_same(online, answered.answer)
                self.seen[f"traversal checked after {after}"] += 1

    def check_the_past(self):
        """With every update in it, `helios.Graph` gives what the service gave at an earlier time."""
        world = self.world
        past = [
            each
            for each in self._past
            if min((record["time"] for record in world.sent[each.sent :]), default=each.clock_s)
            > each.clock_s
            and (each.request.generation.plan.is_walk or each.toml == world.scenario.toml)
        ]
        for each in past:
            graph = self._offline([each.request.generation])
            assert_same(_from_graph(graph, each.request, each.clock_s), each.answer)
            self.seen["traversal checked as of the past"] += 1

    def check_a_read(self):
        """At any moment, with the shards at different places in the log, no edge is made up."""
        replica = self.rng.choice(self.world.graph_replicas)
        if not replica.running or not replica.follower.catalog.traversals:
            return
        generation = self.rng.choice(replica.follower.catalog.traversals)
        try:
            answer = self._online(replica, self._request(generation))
        except Unavailable:  # an ID's text is on its way
            return
        if answer is not None:
            sent = {
                (frozenset((str(record["src"]), str(record["dst"]))), round(record["time"] * 10**6))
                for record in self.world.sent
                if "edge" in record and not record.get("delete")
            }
            assert {(frozenset(map(str, ends)), time_us) for *ends, time_us in _edges(answer)} <= sent
            self.seen["traversal between barriers"] += 1

    def _request(self, generation):
        rng, scenario = self.rng, self.world.scenario
        ids = scenario.ids(generation.plan.seed_type)
        seeds = [*ids[:2], *rng.choices(ids, k=3), "unknown" if isinstance(ids[0], str) else 12345]
        rng.shuffle(seeds)
        if not generation.plan.is_walk:
            return Request(generation, seeds, None, None)
        has_start = generation.plan.traversal.method.time and rng.random() < 0.5
        start = [scenario.now_s - rng.randrange(25) for _ in seeds] if has_start else None
        return Request(generation, seeds, start, rng.choice([None, None, 2**63 - 1]))

    def _online(self, replica, request):
        """None unless this worker, and one for each other shard of its set, say that they can answer."""
        generation, workers = request.generation, self.world.graph_replicas
        able = [each for each in workers if each.running and generation.id in each.follower.generations]
        peers = {
            each.shard: each for each in self.rng.sample(able, len(able)) if each.shards == replica.shards
        }
        if replica not in able or len(peers) < replica.shards:
            return None

        def ask(questions):
            assert replica.shard not in questions
            return {n: answers.reply(peers[n].follower, generation.id, each) for n, each in questions.items()}

        schema = replica.follower.catalog.schema
        seeds = id_column(request.seeds, schema.vertices[generation.plan.seed_type].id, "seeds")
        job = answers.checked_job(schema, generation, seeds, request.start, request.salt)
        return answers.answer(replica.follower, job, ask).to_dict()

    def _offline(self, generations):
        queries = {generation.query: generation.text for generation in generations}
        graph = graph_of(self.world.folder, with_queries(self.world.scenario.toml, queries))
        write_in_batches(graph, self.world.sent)
        return graph


def _from_oracle(oracle, request):
    generation, seeds, start, salt = request
    if not generation.plan.is_walk:
        return oracle.answer(generation.query, seeds, text=generation.text)
    return oracle.walks(generation.query, seeds, start and [s * 10**6 for s in start], salt, generation.text)


def _from_graph(graph, request, as_of):
    generation, seeds, start, salt = request
    if not generation.plan.is_walk:
        return graph.sample(generation.query, seeds, as_of=as_of).to_dict()
    return graph.walks(generation.query, seeds, start=start, salt=salt, as_of=as_of).to_dict()


def _edges(answer):
    """Each as its two ends and its time."""
    for first, end in pairwise(answer.get("offsets", [])):
        for visit in range(first + 1, end):
            yield answer["id"][visit - 1], answer["id"][visit], answer["time_us"][visit]
    for hop in answer.get("hops", []):
        centers, neighbors = (answer["vertices"][hop[f"{end}_type"]]["id"] for end in ("center", "neighbor"))
        for center, neighbor, time_us in zip(hop["center"], hop["neighbor"], hop["time_us"], strict=True):
            yield centers[center], neighbors[neighbor], time_us
