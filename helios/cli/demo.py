"""`helios demo`: a generated shop whose users keep clicking."""

import logging
import tempfile
import threading
import time
from itertools import count
from pathlib import Path

import click
import numpy as np

from helios.cli.printing import sample_tree
from helios.client.blocking import Client
from helios.errors import Conflict, HeliosError
from helios.process.logs import configure_logs
from helios.process.supervisor import Settings, Supervisor

_GRAPH = """
[graph]
name = "shop"
partitions = 4

[vertices.User]
id = "string"
features = { age = "float32" }

[vertices.Item]
features = { price = "float32" }

[edges.Click]
from = "User"
to = "Item"

[edges.CoPurchase]
from = "Item"
to = "Item"
directed = false

[queries]
latest = "g.V('User').outV('Click').sample(3).by('TopK').outV('CoPurchase').sample(2).by('EdgeWeight')"
recommend = "g.V('User').outV('Click').sample(10).by('TopK').outV('CoPurchase').sample(5).by('Random')"
"""
_USERS, _ITEMS, _WATCHED = 2_000, 1_000, "u42"
_BEAT_S, _BEATS_A_SHOWING = 0.1, 20


@click.command()
@click.option("--seconds", type=click.FloatRange(0), help="Stop after this long, instead of at Ctrl-C.")
@click.option(
    "--port", type=click.IntRange(0, 65535), help="By default 8080, or any free port if that is taken."
)
def demo(seconds: float | None, port: int | None) -> None:
    """Serve a generated live shop graph, and show one user's sample changing."""
    configure_logs("demo", "text", logging.WARNING)
    click.echo("Starting Helios.", err=True)
    with tempfile.TemporaryDirectory(prefix="helios-demo-") as folder:
        graph = Path(folder, "shop.toml")
        graph.write_text(_GRAPH)
        try:
            _run(Settings(graph, data_dir=Path(folder), port=8080 if port is None else port), seconds)
        except Conflict:
            if port is not None:
                raise
            _run(Settings(graph, data_dir=Path(folder), port=0), seconds)


def _run(settings: Settings, seconds: float | None) -> None:
    with Supervisor(settings) as supervisor, Client(supervisor.url, timeout_s=10) as client:
        if not supervisor.wait_until_ready():
            return
        shop = _Shop(client, f"{supervisor.url}/#query=recommend&seed={_WATCHED}")
        click.echo(f"\nTry: curl '{supervisor.url}/v1/queries/recommend/sample?seed={_WATCHED}'")
        shop.show(f"{_WATCHED}'s 3 newest clicks, and 2 items bought with each")
        shop.click_and_show()
        traffic = threading.Thread(target=shop.live, args=(supervisor.stopping,), daemon=True)
        traffic.start()
        supervisor.supervise(seconds)
        traffic.join(2.0)
        if shop.failure:
            raise shop.failure


class _Shop:
    def __init__(self, client: Client, console_url: str) -> None:
        self._console_url = console_url
        self._client, self._random = client, np.random.default_rng(42)
        self._users = np.array([f"u{number}" for number in range(_USERS)])
        self.failure: HeliosError | None = None
        ages, prices = self._random.integers(18, 80, _USERS), self._random.integers(2, 200, _ITEMS)
        client.set_vertices("User", self._users, features={"age": ages})
        client.set_vertices("Item", np.arange(_ITEMS), features={"price": prices})
        times = int(time.time()) - self._random.integers(60, 86_400, 50_000)
        client.add_edges("Click", self._random.choice(self._users, 50_000), self._items(50_000), time=times)
        weights = self._random.integers(1, 9, 10_000)
        client.add_edges(
            "CoPurchase", self._items(10_000), self._items(10_000), weight=weights, time=times[:10_000]
        )
        client.barrier()

    def live(self, stopping: threading.Event) -> None:
        others = self._users[self._users != _WATCHED]
        try:
            for beat in count(1):
                if stopping.wait(_BEAT_S):
                    return
                clicks = int(self._random.poisson(200 + 80 * np.sin(beat / 40)))
                self._client.add_edges("Click", self._random.choice(others, clicks), self._items(clicks))
                for user in self._random.choice(others, self._random.poisson(10)):
                    self._client.sample("recommend", [user])
                if beat % _BEATS_A_SHOWING == 0:
                    self.click_and_show()
        except HeliosError as error:
            self.failure = None if stopping.is_set() else error
            stopping.set()

    def click_and_show(self) -> None:
        item, started_s = int(self._items(1)[0]), time.perf_counter()
        self._client.add_edges("Click", [_WATCHED], [item], time=int(time.time()))
        self._client.barrier()
        self.show(f"{_WATCHED} clicks item {item}; {1000 * (time.perf_counter() - started_s):.0f} ms later")

    def show(self, title: str) -> None:
        """The address ends every showing, so that it never scrolls out of sight."""
        tree = sample_tree(self._client.sample("latest", [_WATCHED]))
        click.echo("\n".join(["", title + ":", *tree, f"The console is at {self._console_url}"]))

    def _items(self, size: int) -> np.ndarray:
        """A few items are far more popular than the rest."""
        return (self._random.random(size) ** 2 * _ITEMS).astype(np.int64)
