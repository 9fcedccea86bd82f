from tests.broker.proxy import DELETE_RECORDS
from tests.cluster import Cluster, eventually
from tests.failures.stream import GRAPH


def test_trims_that_get_no_answer_show_in_status_and_hold_up_no_barrier(proxies, tmp_path):
    with Cluster(tmp_path, GRAPH, "--checkpoint-seconds", 0.2, kafka=proxies[1].bootstrap) as cluster:
        client, neighbors = cluster.client, []
        for proxy in proxies.values():
            proxy.withheld = {DELETE_RECORDS}

        def is_reported():
            neighbors.append(len(neighbors))
            client.add_edges("Message", [-1], neighbors[-1:], time=5)
            client.barrier(timeout_s=120)
            return "trimming keeps failing" in "; ".join(client.status()["problems"])

        eventually(is_reported)
        assert len(client.sample("everything", [-1]).hops[0].center) == min(len(neighbors), 1000)
        for proxy in proxies.values():
            proxy.heal()
        eventually(lambda: client.status()["ready"])
