"""Mixed reads and writes against any running graph whose seeds and edges have int IDs. It writes real edges.

locust -f load_tests/locustfile.py --headless -H http://127.0.0.1:8080 -u 50 -t 30s --query similar --edge Rated
"""

import os
import random

import orjson
from locust import FastHttpUser, constant_throughput, events, task

_TOKEN = os.environ.get("HELIOS_TOKEN")


@events.init_command_line_parser.add_listener
def add_options(parser) -> None:
    parser.add_argument("--query", required=True, help="the query to sample")
    parser.add_argument("--edge", help="the edge type to write; without it, nothing is written")
    parser.add_argument("--ids", type=int, default=10_000, help="IDs are drawn from below this")
    parser.add_argument("--write-share", type=float, default=0.1, help="the share of requests that write")
    parser.add_argument("--batch", type=int, default=100, help="edges in a write")


class Application(FastHttpUser):
    wait_time = constant_throughput(20)

    def on_start(self) -> None:
        self._options = self.environment.parsed_options
        self._headers = {"Accept": "application/msgpack"}
        self._headers |= {"Authorization": f"Bearer {_TOKEN}"} if _TOKEN else {}

    @task
    def read_or_write(self) -> None:
        options = self._options
        if options.edge and random.random() < options.write_share:
            edges = [
                {"edge": options.edge, "src": self._id(), "dst": self._id()} for _ in range(options.batch)
            ]
            self.client.post("/v1/updates", data=orjson.dumps(edges), headers=self._headers, name="write")
        else:
            route = f"/v1/queries/{options.query}/sample?seed={self._id()}"
            self.client.get(route, headers=self._headers, name="sample")

    def _id(self) -> int:
        return random.randrange(self._options.ids)
