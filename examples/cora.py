"""Trains GraphSAGE on Cora through Helios's loader, compares it with full-graph training, and serves it.

    python examples/cora.py FOLDER

FOLDER holds the LINQS files cora.cites and cora.content (or cora.content.gz).
"""

import argparse
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from local_service import serving
from torch_geometric.data import Data
from torch_geometric.nn import GraphSAGE
from torch_geometric.utils import to_undirected

import helios
from helios.pyg import Loader, export_onnx

TYPES = """
[graph]
name = "cora"

[vertices.Paper]
features = { words = "float16[1433]" }

[edges.Cites]
from = "Paper"
to = "Paper"
directed = false
"""
HOPS = "g.V('Paper').outV('Cites').sample(25).outV('Cites').sample(10)"
GRAPH = f"""{TYPES}
[queries]
context = "{HOPS}"

[models.topic]
path = "topic.onnx"
query = "context"
"""
TRAINING_PAPERS_A_TOPIC, TEST_PAPERS = 20, 1000


class Cora(NamedTuple):
    ids: np.ndarray
    words: np.ndarray
    topics: np.ndarray
    topic_names: np.ndarray
    cites: np.ndarray
    """Two rows of IDs: the citing papers, and the cited."""


def read_cora(content: Path, cites: Path) -> Cora:
    papers = np.loadtxt(content, dtype="U24")
    names, topics = np.unique(papers[:, -1], return_inverse=True)
    pairs = np.loadtxt(cites, dtype=np.int64)
    return Cora(
        papers[:, 0].astype(np.int64), np.float32(papers[:, 1:-1] == "1"), topics, names, pairs.T[::-1]
    )


def fill(writer: Any, cora: Cora) -> None:
    """The offline graph and the client take the same writes."""
    writer.set_vertices("Paper", cora.ids, features={"words": cora.words}, time=0)
    writer.add_edges("Cites", *cora.cites, time=0)


def split(cora: Cora, run: int, held_out: Any = ()) -> tuple[np.ndarray, np.ndarray]:
    order = np.random.default_rng(run).permutation(len(cora.ids))
    order = order[~np.isin(order, held_out)]
    by_topic = [order[cora.topics[order] == topic] for topic in range(len(cora.topic_names))]
    train = np.concatenate([rows[:TRAINING_PAPERS_A_TOPIC] for rows in by_topic])
    return train, order[~np.isin(order, train)][:TEST_PAPERS]


def full_graph(cora: Cora, rows: np.ndarray) -> list[Data]:
    """The baseline, which does not use Helios: one batch that holds everything."""
    by_id = np.argsort(cora.ids)
    edge_index = to_undirected(torch.tensor(by_id[np.searchsorted(cora.ids[by_id], cora.cites)]))
    seeds, topics = torch.tensor(rows), torch.tensor(cora.topics[rows])
    return [Data(torch.tensor(cora.words), edge_index, y=topics, seed_index=seeds)]


class Sage(torch.nn.Module):
    def __init__(self, cora: Cora) -> None:
        super().__init__()
        self.layers = GraphSAGE(cora.words.shape[1], 32, 2, len(cora.topic_names), dropout=0.5)

    def forward(self, data: Data) -> torch.Tensor:
        return self.layers(data.x, data.edge_index)[data.seed_index]


def trained(
    build: Callable[[], torch.nn.Module], batches: Iterable[Data], run: int, epochs: int
) -> torch.nn.Module:
    torch.manual_seed(run)
    model = build()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01, weight_decay=5e-4)
    for _ in range(epochs):
        for batch in batches:
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(batch), batch.y).backward()
            optimizer.step()
    return model.eval().requires_grad_(False)


def accuracy(model: torch.nn.Module, batches: Iterable[Data]) -> float:
    return 100 * torch.cat([model(batch).argmax(1) == batch.y for batch in batches]).float().mean().item()


def serve_and_predict(graph_file: Path, cora: Cora, model: torch.nn.Module, loader: Loader) -> None:
    export_onnx(model, loader, graph_file.with_name("topic.onnx"))
    batch = next(iter(loader))
    papers, expected = batch.n_id[batch.seed_index].numpy(), model(batch).numpy()
    with serving(graph_file) as client:
        fill(client, cora)
        client.barrier()
        served = client.predict("topic", papers).outputs["output"]
        print(f"largest difference between served and PyTorch: {np.abs(served - expected).max():.1e}")

        new_paper = int(cora.ids.max()) + 1
        for topic in (0, 1):
            cited = cora.ids[cora.topics == topic][: 3 + 6 * topic]
            client.add_edges("Cites", [new_paper] * len(cited), cited)
            client.barrier()
            predicted = cora.topic_names[client.predict("topic", [new_paper]).outputs["output"].argmax()]
            print(
                f"a new paper cites {len(cited)} on {cora.topic_names[topic]}: its topic is now {predicted}"
            )


def read_arguments(parser: argparse.ArgumentParser) -> tuple[Cora, argparse.Namespace]:
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", type=int, default=5, help="each has its own split and initial weights")
    parser.add_argument("--epochs", type=int, default=30)
    options = parser.parse_args()
    contents, cites = sorted(options.folder.glob("cora.content*")), options.folder / "cora.cites"
    if not contents or not cites.exists():
        parser.error(f"{options.folder} does not hold cora.content and cora.cites")
    if options.runs < 1:
        parser.error("--runs must be at least 1")
    return read_cora(contents[0], cites), options


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    cora, options = read_arguments(parser)
    with tempfile.TemporaryDirectory() as folder:
        graph_file = Path(folder, "cora.toml")
        graph_file.write_text(GRAPH)
        graph = helios.Graph(graph_file)
        fill(graph, cora)

        scores = []
        for run in range(options.runs):
            train, test = split(cora, run)
            training = Loader(graph, "context", cora.ids[train], labels=cora.topics[train], resample=True)
            testing = Loader(graph, "context", cora.ids[test], labels=cora.topics[test])
            model = trained(lambda: Sage(cora), training, run, options.epochs)
            baseline = trained(lambda: Sage(cora), full_graph(cora, train), run, options.epochs)
            scores.append((accuracy(model, testing), accuracy(baseline, full_graph(cora, test))))
            print("run {}: sampled {:.1f}%, full graph {:.1f}%".format(run, *scores[-1]), flush=True)
        print(
            "mean accuracy: sampled {:.1f}%, full graph {:.1f}%".format(*np.mean(scores, axis=0)), flush=True
        )

        serve_and_predict(graph_file, cora, model, testing)


if __name__ == "__main__":
    main()
