"""A peer is timed only if it answers as a real Helios does. The peer here is plain Python, with a choice of faults."""

from collections import defaultdict

import pytest

from load_tests.bench import graphs
from load_tests.bench.graphs import Query
from load_tests.bench.peers.answers import Answer, check_same
from load_tests.bench.service import Service

GRAPH, QUERY = graphs.shop(0.005), Query((3, 2))


class Peer:
    def __init__(self):
        self.features = {vertex: GRAPH.features(vertex) for vertex in GRAPH.vertices}
        self.edges = defaultdict(list)
        for part in GRAPH.edges():
            for src, dst, time_us in zip(*(column.tolist() for column in part[1:]), strict=True):
                self.edges[part.edge, src].append((src, dst, time_us))

    def answer(self, seed, query):
        centers, hops, vertices = {seed}, [], {(GRAPH.seed_type, seed)}
        for edge, fanout in GRAPH.hops(query):
            hops.append(sorted(row for center in centers for row in self.edges[edge, center][-fanout:]))
            centers = {neighbor for _, neighbor, _ in hops[-1]}
            vertices |= {(GRAPH.ends[edge][1], id) for id in centers}
        return Answer(hops, {(vertex, id): self.features[vertex][id].tobytes() for vertex, id in vertices})


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("service"), GRAPH, query=QUERY) as running:
        running.set_features()
        yield running.fill()


def test_a_peer_is_accepted_until_it_lacks_one_edge_of_the_biggest_hub(service):
    peer = Peer()
    check_same(service, peer, QUERY)
    hub = int(GRAPH.degrees()["Click"].argmax())
    peer.edges["Click", hub].pop()
    with pytest.raises(AssertionError, match=f"Peer and Helios give seed {hub} other edges for topk_3_2"):
        check_same(service, peer, QUERY, count=0)


def test_a_peer_that_skips_the_last_hop_is_refused(service):
    peer = Peer()
    for item in range(GRAPH.vertices["Item"]):
        peer.edges["Similar", item].clear()
    with pytest.raises(AssertionError, match="other edges"):
        check_same(service, peer, QUERY)


def test_a_peer_that_is_right_only_for_the_hub_is_refused(service):
    peer, hub = Peer(), GRAPH.degrees()["Click"].argmax()
    peer.features["User"][:] = peer.features["User"][hub]
    check_same(service, peer, QUERY, count=0)
    with pytest.raises(AssertionError, match="other features"):
        check_same(service, peer, QUERY)
