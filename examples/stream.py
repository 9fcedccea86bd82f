"""Replays Bitcoin OTC's ratings into a service, raises alerts, and trains again while the service goes on answering.

    python examples/stream.py soc-sign-bitcoinotc.csv.gz

The file has four numbers a line: the rater, the rated trader, a rating from -10 to 10, and Unix time.
"""

import argparse
import os
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from local_service import serving
from temporal import roc_auc
from torch_geometric.nn import GraphSAGE

import helios
from helios.pyg import Loader, export_embedding

GRAPH = """
[graph]
name = "ratings"
clock = "event"

[vertices.Trader]
# log(1 + count) of the good and bad ratings that a trader has received, and of those given
features = { counts = "float32[4]" }

[edges.Rated]
from = "Trader"
to = "Trader"
directed = false
ttl = "180d"

[queries]
around = "g.V('Trader').outV('Rated').sample(15).outV('Rated').sample(5)"
"""
WEEK_S = 7 * 24 * 3600
RANKS, EPOCHS, BATCH = 2, 8, 64
ALERT_ABOVE = 0.5


class Risk(torch.nn.Module):
    """The chance that a trader's next rating is negative."""

    def __init__(self) -> None:
        super().__init__()
        self.sage = GraphSAGE(4, 32, num_layers=2, out_channels=1)

    def forward(self, x: torch.Tensor, edge_index: torch.Tensor) -> torch.Tensor:
        return self.sage(x, edge_index).sigmoid()


class Cases(NamedTuple):
    """Ratings of traders who were in the graph when the rating's week began."""

    trader: np.ndarray
    week_s: np.ndarray
    is_bad: np.ndarray


class Replay:
    """Sends the ratings a week at a time. It learns of a week only when it has scored it."""

    def __init__(self, client: "helios.Client", traders: int) -> None:
        self.client, self.counts = client, np.zeros((traders, 4))

    def run(self, weeks: list[np.ndarray], models: list[str]) -> tuple[Cases, dict[str, np.ndarray]]:
        cases, scores = [], {name: [] for name in [*models, "rule"]}
        for week in weeks:
            known = week[self.counts[week["rated"]].any(axis=1)]
            cases.append((known["rated"], known["time"] // WEEK_S * WEEK_S, known["rating"] < 0))
            for name in models if len(known) else ():
                scores[name].append(self.client.embeddings(name, known["rated"]).values[:, 0])
            good, bad = self.counts[known["rated"], :2].T
            scores["rule"].append((bad + 0.1) / (good + bad + 1))
            self.send(week)
        joined = {name: np.concatenate(parts) for name, parts in scores.items()}
        return Cases(*map(np.concatenate, zip(*cases, strict=True))), joined

    def send(self, week: np.ndarray) -> None:
        is_bad = (week["rating"] < 0).astype(int)
        np.add.at(self.counts, (week["rated"], is_bad), 1)
        np.add.at(self.counts, (week["rater"], 2 + is_bad), 1)
        traders = np.union1d(week["rater"], week["rated"])
        features = {"counts": np.log1p(self.counts[traders])}
        self.client.add_edges("Rated", week["rater"], week["rated"], time=week["time"])
        self.client.set_vertices("Trader", traders, features=features, time=week["time"][-1])
        self.client.barrier()


def train(rank: int, folder: Path, cases: Cases, seed: int) -> None:
    """One of the processes. It goes on from the weights in `folder`, and rank 0 puts the new ones there."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    torch.distributed.init_process_group("gloo", (folder / "group").as_uri(), rank=rank, world_size=RANKS)
    model = torch.nn.parallel.DistributedDataParallel(saved_model(folder))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.005)
    # Each trader is sampled as of just before the week, which is what the service knew when it scored them.
    loader = Loader(
        helios.Graph.open(folder / "graph"),
        "around",
        cases.trader,
        labels=cases.is_bad,
        time=cases.week_s,
        batch_size=BATCH,
        shuffle=True,
        resample=True,
        distributed=True,
    )
    for _ in range(EPOCHS):
        for batch in loader:
            optimizer.zero_grad()
            risk = model(batch.x, batch.edge_index)[: batch.batch_size, 0]
            torch.nn.functional.binary_cross_entropy(risk, batch.y.float()).backward()
            optimizer.step()
    if rank == 0:
        torch.save(model.module.state_dict(), folder / "weights.pt")
    torch.distributed.destroy_process_group()


def saved_model(folder: Path) -> Risk:
    model = Risk()
    model.load_state_dict(torch.load(folder / "weights.pt"))
    return model


def retrain(client: "helios.Client", graph: "helios.Graph", folder: Path, cases: Cases, seed: int) -> None:
    graph.read_history(client)
    graph.save(folder / "graph")
    (folder / "group").unlink(missing_ok=True)
    torch.multiprocessing.start_processes(train, (folder, cases, seed), RANKS, start_method="forkserver")
    export_embedding(saved_model(folder).eval(), graph.to_pyg(relations=["Rated"]), folder / "risk.onnx")
    client.install_model("risk", folder / "risk.onnx")


class Desk:
    """What a fraud team keeps running: a watcher that raises alerts, and a reader that counts its failures."""

    def __init__(self, client: "helios.Client", trader: int) -> None:
        self.alerts = self.reads = self.failures = 0
        self.slowest_s = 0.0
        self._watch, self._stop = client.watch("risk", above=ALERT_ABOVE), threading.Event()
        threads = ThreadPoolExecutor(2)
        self._work = [threads.submit(self._raise_alerts), threads.submit(self._read, client, trader)]

    def close(self) -> None:
        self._stop.set()
        self._watch.close()
        for work in self._work:
            work.result()

    def _raise_alerts(self) -> None:
        flagged = set()
        for changes in self._watch:
            for trader, risk in zip(changes.id.tolist(), changes.values[:, 0].tolist(), strict=True):
                if risk <= ALERT_ABOVE:
                    flagged.discard(trader)
                elif trader not in flagged:
                    flagged.add(trader)
                    self.alerts += 1
                    if self.alerts <= 3:
                        print(f"  alert: trader {trader} is at {risk:.2f}", flush=True)

    def _read(self, client: "helios.Client", trader: int) -> None:
        while not self._stop.wait(0.01):
            started_s = time.monotonic()
            try:
                self.failures += not client.embeddings("risk", [trader]).present[0]
            except helios.HeliosError as error:
                self.failures += 1
                print(f"  a read failed: {error}", file=sys.stderr)
            self.reads += 1
            self.slowest_s = max(self.slowest_s, time.monotonic() - started_s)


def read_parts(parser: argparse.ArgumentParser) -> tuple[list[list[np.ndarray]], argparse.Namespace]:
    """The file's weeks, in parts that have about as many ratings each, and the options."""
    parser.add_argument("file", type=Path)
    parser.add_argument("--parts", type=int, default=6, help="it trains after each but the last")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    columns = [("rater", int), ("rated", int), ("rating", int), ("time", float)]
    try:
        ratings = np.sort(np.loadtxt(options.file, columns, delimiter=",", ndmin=1), order="time")
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {options.file} as lines of rater, trader, rating and time: {error}")
    starts = np.unique(ratings["time"] // WEEK_S, return_index=True)[1]
    parts: list[list[np.ndarray]] = [[] for _ in range(options.parts)]
    for start, week in zip(starts, np.split(ratings, starts[1:]), strict=False) if parts else ():
        parts[start * options.parts // len(ratings)].append(week)
    if len(parts) < 3 or min(map(len, parts)) < 2:
        parser.error("it needs at least 3 parts, with at least 2 weeks of ratings in each")
    return parts, options


def report(part: int, cases: Cases, scores: dict[str, np.ndarray]) -> list[float]:
    found = [roc_auc(scores[name], cases.is_bad) for name in ("risk", "first", "rule")]
    since = time.strftime("%Y-%m-%d", time.gmtime(cases.week_s[0]))
    counts = f"{len(cases.trader):,} ratings, {cases.is_bad.mean():.1%} negative"
    print(f"part {part}, from {since}: {counts}; ROC AUC {shown(found)}", flush=True)
    return found


def shown(figures: list[float]) -> str:
    return "retrained {:.3f}, never retrained {:.3f}, share of negative ratings {:.3f}".format(*figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parts, options = read_parts(parser)
    traders = 1 + max(max(week["rater"].max(), week["rated"].max()) for weeks in parts for week in weeks)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.multiprocessing.set_forkserver_preload(["helios.pyg"])  # so that PyTorch is imported only once more
    torch.manual_seed(options.seed)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "ratings.toml").write_text(GRAPH)
        torch.save(Risk().state_dict(), folder / "weights.pt")
        with serving(folder / "ratings.toml") as client:
            graph, replay, found = helios.Graph(folder / "ratings.toml"), Replay(client, traders), []
            cases, _ = replay.run(parts[0], [])
            retrain(client, graph, folder, cases, options.seed)
            client.install_model("first", folder / "risk.onnx")
            with closing(Desk(client, cases.trader[0])) as desk:
                for number, weeks in enumerate(parts[1:], 2):
                    cases, scores = replay.run(weeks, ["risk", "first"])
                    found.append(report(number, cases, scores))
                    if number < len(parts):
                        retrain(client, graph, folder, cases, options.seed)

            graph.read_history(client)
            data = graph.to_pyg(relations=["Rated"])
            expected = saved_model(folder)(data.x, data.edge_index).detach().numpy()
            difference = np.abs(client.embeddings("risk", data.n_id.numpy()).values - expected).max()
    print(f"mean ROC AUC from part 3, where the models differ: {shown(np.mean(found[1:], axis=0))}")
    print(
        f"alerts: {desk.alerts}, reads: {desk.reads}, failed: {desk.failures}, slowest: {desk.slowest_s:.2f} s"
    )
    print(f"largest difference between served and PyTorch: {difference:.1e}")


if __name__ == "__main__":
    main()
