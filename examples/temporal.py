"""Predicts whom a user replies to next, with fresh neighborhoods and with frozen ones, and serves the model.

    python examples/temporal.py sx-mathoverflow.txt.gz

The file has three whole numbers a line, as SNAP's temporal networks do: source, destination and Unix time.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from local_service import serving
from torch_geometric.data import HeteroData
from torch_geometric.nn import GINEConv, HeteroConv

import helios
from helios.pyg import Loader, export_onnx

TYPES = """
[graph]
name = "replies"

[vertices.User]

[edges.Replied]
from = "User"
to = "User"
"""
GRAPH = f"""{TYPES}
[queries]
recent = '''g.V('User').alias('user')
    .outV('Replied').sample(10).by('TopK').inV('Replied').sample(3).by('TopK')
    .select('user').inV('Replied').sample(10).by('TopK')'''

[models.reply]
path = "reply.onnx"
queries = {{ author = "recent", reader = "recent" }}
"""
RELATIONS = [("User", "Replied", "User"), ("User", "rev_Replied", "User")]
WIDTH = 32
TRAINING_SHARE = 0.85
RIVALS_FROM_LAST = 20_000


class ReplyScorer(torch.nn.Module):
    """Users have no features. It reads how old each edge is, and where the pair's other end turns up."""

    def __init__(self) -> None:
        super().__init__()
        self.roles, self.ages = torch.nn.Linear(2, WIDTH), two_layers(1, WIDTH)
        self.layers = torch.nn.ModuleList(
            HeteroConv({relation: GINEConv(two_layers(WIDTH, WIDTH)) for relation in RELATIONS})
            for _ in range(2)
        )
        self.norm, self.score = torch.nn.LayerNorm(WIDTH), two_layers(2 * WIDTH, 1)

    def forward(self, author: HeteroData, reader: HeteroData, now: torch.Tensor) -> torch.Tensor:
        ends = [self.encode(author, reader, now), self.encode(reader, author, now)]
        return self.score(torch.cat(ends, dim=1))[:, 0]

    def encode(self, own: HeteroData, other: HeteroData, now: torch.Tensor) -> torch.Tensor:
        users = own["User"]
        is_end = [users.n_id == end["User"].n_id[users.batch] for end in (own, other)]
        hidden, ages = self.roles(torch.stack(is_end, dim=1).float()), {}
        for relation in RELATIONS:
            edges = own[relation]
            age_us = now[users.batch[edges.edge_index[1]]] * 1_000_000 - edges.edge_time_us
            ages[relation] = self.ages(torch.log1p(age_us.float().clamp(min=0) / 60e6)[:, None] / 4 - 2)
        for layer in self.layers:
            hidden = self.norm(
                hidden + layer({"User": hidden}, own.edge_index_dict, edge_attr_dict=ages)["User"]
            )
        return hidden[users.seed_index]


def two_layers(inputs: int, outputs: int) -> torch.nn.Module:
    return torch.nn.Sequential(
        torch.nn.Linear(inputs, WIDTH), torch.nn.ReLU(), torch.nn.Linear(WIDTH, outputs)
    )


def some_replies(edges: np.ndarray, rows: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `count` of the rows in which one user replies to another."""
    return rng.permutation(rows[edges[rows, 0] != edges[rows, 1]])[:count]


def labelled_pairs(
    edges: np.ndarray, rows: np.ndarray, count: int
) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    """Some true replies among `rows`, then for each a false one, to a user who was recently replied to."""
    rng, (src, dst, time) = np.random.default_rng(0), edges.T
    rows = some_replies(edges, rows, count, rng)
    rivals = dst[rng.integers(np.maximum(0, rows - RIVALS_FROM_LAST), rows + 1)]
    usable = (rivals != dst[rows]) & (rivals != src[rows])
    rows, rivals = rows[usable], rivals[usable]
    pairs = {"author": np.tile(src[rows], 2), "reader": np.concatenate([dst[rows], rivals])}
    return pairs, np.repeat([1.0, 0.0], len(rows)), np.tile(time[rows], 2)


def trained(loader: Loader) -> ReplyScorer:
    torch.manual_seed(0)
    model = ReplyScorer()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.003)
    for batch in loader:
        optimizer.zero_grad()
        torch.nn.functional.binary_cross_entropy_with_logits(
            model(**batch, **batch.inputs), batch.y
        ).backward()
        optimizer.step()
    return model.eval().requires_grad_(False)


def scores(model: ReplyScorer, loader: Loader) -> np.ndarray:
    return torch.cat([model(**batch, **batch.inputs) for batch in loader]).numpy()


def roc_auc(values: np.ndarray, labels: np.ndarray) -> float:
    """How often a true pair scores above a false one. A tie counts half."""
    true, false = values[labels == 1], np.sort(values[labels == 0])
    return float(
        np.mean(np.searchsorted(false, true, "left") + np.searchsorted(false, true, "right")) / 2 / len(false)
    )


def serve_and_predict(
    graph_file: Path, graph: "helios.Graph", model: ReplyScorer, edges: np.ndarray, cut: int
) -> None:
    """Scores the last reply from the graph as training left it, then again once the graph has caught up."""
    author, reader, now = edges[edges[:, 0] != edges[:, 1]][-1].tolist()
    pair, inputs = {"author": [author], "reader": [reader]}, {"now": [now]}
    with serving(graph_file) as client:
        for what, added in (("frozen", edges[:cut]), ("fresh", edges[cut:][edges[cut:, 2] < now])):
            client.add_edges("Replied", added[:, 0], added[:, 1], time=added[:, 2])
            client.barrier()
            served = client.predict("reply", pair, inputs=inputs).outputs["output"]
            print(f"served score for {author} replying to {reader}, {what}: {served[0]:.3f}")
    expected = scores(model, Loader(graph, "recent", pair, time=now, inputs=inputs))
    print(f"largest difference between served and PyTorch: {np.abs(served - expected).max():.1e}")


def read_arguments(parser: argparse.ArgumentParser, replies: int) -> tuple[np.ndarray, argparse.Namespace]:
    """The file's edges in time order, and the options."""
    parser.add_argument("file", type=Path)
    parser.add_argument(
        "--replies", type=int, default=replies, help="how many to train on; a quarter as many test"
    )
    options = parser.parse_args()
    try:
        edges = np.loadtxt(options.file, dtype=np.int64, usecols=(0, 1, 2), ndmin=2)
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {options.file} as lines of source, destination and time: {error}")
    if min(len(edges), options.replies) < 100:
        parser.error("training needs at least 100 replies")
    return edges[np.argsort(edges[:, 2], kind="stable")], options


def first_row_after(edges: np.ndarray, share: float) -> int:
    """Where to cut the stream, so that no time is on both sides."""
    return int(np.searchsorted(edges[:, 2], edges[int(share * len(edges)), 2]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    edges, options = read_arguments(parser, replies=20_000)
    cut = first_row_after(edges, TRAINING_SHARE)
    end_of_training = edges[cut, 2]

    with tempfile.TemporaryDirectory() as folder:
        graph_file = Path(folder, "replies.toml")
        graph_file.write_text(GRAPH)
        graph = helios.Graph(graph_file)
        # The graph holds the test period too. Each pair's time keeps its future out of its sample.
        graph.add_edges("Replied", edges[:, 0], edges[:, 1], time=edges[:, 2])

        rows = some_replies(edges, np.arange(cut), options.replies, np.random.default_rng(0))
        authors, readers, times = edges[rows].T
        training = Loader(
            graph,
            "recent",
            {"author": authors, "reader": readers},
            time=times,
            inputs={"now": times},
            negatives={"reader": 1},
            batch_size=128,
            shuffle=True,
        )
        model = trained(training)

        # The test's false pairs are harder than the loader's, and stay the same when the graph is frozen.
        pairs, labels, times = labelled_pairs(edges, np.arange(cut, len(edges)), options.replies // 4)
        frozen = np.full_like(times, end_of_training)
        for what, as_of, now in (
            ("fresh neighborhoods", times, times),
            ("frozen neighborhoods", frozen, times),
            ("frozen neighborhoods and clock", frozen, frozen),
        ):
            testing = Loader(graph, "recent", pairs, time=as_of, inputs={"now": now})
            print(f"test ROC AUC with {what}: {roc_auc(scores(model, testing), labels):.3f}", flush=True)

        export_onnx(model, training, Path(folder, "reply.onnx"))
        serve_and_predict(graph_file, graph, model, edges, cut)


if __name__ == "__main__":
    main()
