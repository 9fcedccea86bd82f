"""Counts the cases of filters and categories that a checked answer depended on. To draw one is not enough."""


class Cases:
    def __init__(self, world):
        self.world, self.seen = world, world.seen
        self._passed = {}  # (table, center, neighbor) -> whether that state edge passed at the last check
        self._unlisted = {}  # (type, feature) -> the length of its list when it first gave a 0

    def count(self, oracle, generation):
        seed_type, hops = oracle._parse(generation.text)
        reached = {None: self.world.scenario.ids(seed_type)}
        for number, hop in enumerate(hops):
            centers = reached[hop.parent]
            reached[number] = {neighbor for center in centers for neighbor, _ in oracle._sample(hop, center)}
            if reached[number]:
                self._count_filters(oracle, hop, centers, is_live=not generation.from_file)
            if hop.conditions and self.world.scenario.edges[hop.edge].get("kind") == "state":
                self._count_moves(oracle, hop, centers)
        answer = oracle.answer(generation.query, reached[None], text=generation.text)
        for name, columns in answer["vertices"].items():
            self._count_categories("vertex", name, self.world.scenario.vertices[name], columns)
        for hop in answer["hops"]:
            self._count_categories("edge", hop["edge"], self.world.scenario.edges[hop["edge"]], hop)
            self.seen["edge feature missing"] += any(len(set(each)) > 1 for each in hop["present"].values())

    def _count_filters(self, oracle, hop, centers, is_live):
        edge = self.world.scenario.edges[hop.edge]
        looser = [
            (f"has on {_field(edge, each[0])} mattered", hop._replace(conditions=hop.conditions - {each}))
            for each in hop.conditions
        ]
        if hop.window_us:
            looser.append(
                (f"last mattered with {'a' if 'ttl' in edge else 'no'} ttl", hop._replace(window_us=None))
            )
        for case, other in looser:
            if any(oracle._sample(hop, center) != oracle._sample(other, center) for center in centers):
                self.seen[case] += 1
                self.seen["live filter mattered"] += is_live

    def _count_moves(self, oracle, hop, centers):
        for center in centers:
            for (neighbor, _), edge in oracle._edges.get((hop.edge, hop.sides, center), {}).items():
                if not edge.delete:
                    passes = all(oracle._meets(hop.edge, edge, *each) for each in hop.conditions)
                    if self._passed.get((hop.table, center, neighbor), passes) != passes:
                        self.seen[f"state edge {'entered' if passes else 'left'} a filter"] += 1
                    self._passed[hop.table, center, neighbor] = passes

    def _count_categories(self, kind, name, declared, columns):
        for feature, category in declared["features"].items():
            pairs = zip(columns["features"][feature], columns["present"][feature], strict=True)
            if not isinstance(category, dict) or not (numbers := {number for number, sent in pairs if sent}):
                continue
            self.seen[f"{kind} category by {next(iter(category))} answered"] += any(numbers)
            if 0 in numbers:
                self.seen["text answered as 0"] += 1
                self._unlisted.setdefault((name, feature), len(category["values"]))
            if (name, feature) in self._unlisted:
                self.seen["text got its number later"] += max(numbers) > self._unlisted[name, feature]


def _field(edge, name):
    if name == "weight":
        return "a weight"
    declared = edge["features"][name]
    return next(iter(declared)) if isinstance(declared, dict) else "a number"
