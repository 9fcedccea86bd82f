"""Trains on Cora's PageRank neighborhoods, as ShaDow-GNN does, compares that with two hops, and serves it.

    python examples/shadow.py FOLDER

FOLDER holds the LINQS files cora.cites and cora.content (or cora.content.gz).
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch
from cora import HOPS, TYPES, Cora, accuracy, fill, read_arguments, serve_and_predict, split, trained
from torch_geometric.data import Data
from torch_geometric.nn import GraphSAGE, global_add_pool

import helios
from helios.pyg import Loader

GRAPH = f"""{TYPES}
[queries]
hops = "{HOPS}"
ranked = "g.V('Paper').bothV('Cites').ppr(30, alpha=0.15, epsilon=1e-4)"

[models.topic]
path = "topic.onnx"
query = "ranked"
"""
# Each has a query, and says whether the model pools. The second tells what pooling alone is worth.
METHODS = {"two hops": ("hops", False), "two hops, pooled": ("hops", True), "PageRank": ("ranked", True)}
WIDTH = 32
VALIDATION_PAPERS = 500


class TopicModel(torch.nn.Module):
    """Reads the seed's row, and may add the mean of all the seed's rows. That takes no further parameters."""

    def __init__(self, cora: Cora, pools: bool) -> None:
        super().__init__()
        self.pools, self.dropout = pools, torch.nn.Dropout(0.5)
        self.words = torch.nn.Linear(cora.words.shape[1], WIDTH)
        self.layers = GraphSAGE(WIDTH, WIDTH, 2, len(cora.topic_names), dropout=0.5)

    def forward(self, data: Data) -> torch.Tensor:
        rows = self.layers(self.dropout(self.words(data.x).relu()), data.edge_index)
        return rows[data.seed_index] + pooled(rows, data) if self.pools else rows[data.seed_index]


def pooled(rows: torch.Tensor, data: Data) -> torch.Tensor:
    """The mean of each seed's rows, weighted by PageRank where the sample has it."""
    weight = data.score[:, None] if "score" in data else torch.ones_like(rows[:, :1])
    total = partial(global_add_pool, batch=data.batch, size=data.batch_size)
    return total(weight * rows) / total(weight)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--validate", action="store_true", help="score the validation papers, for tuning")
    cora, options = read_arguments(parser)
    # No run trains or tests on these, so tuning on them tells nothing about any run's test papers.
    validation = np.random.default_rng(2708).permutation(len(cora.ids))[:VALIDATION_PAPERS]

    with tempfile.TemporaryDirectory() as folder:
        graph_file = Path(folder, "cora.toml")
        graph_file.write_text(GRAPH)
        graph = helios.Graph(graph_file)
        fill(graph, cora)

        for name, (query, pools) in METHODS.items():
            scores = []
            for run in range(options.runs):
                train, test = split(cora, run, held_out=validation)
                scored = validation if options.validate else test
                training = Loader(graph, query, cora.ids[train], labels=cora.topics[train], resample=True)
                scoring = Loader(graph, query, cora.ids[scored], labels=cora.topics[scored])
                model = trained(partial(TopicModel, cora, pools), training, run, options.epochs)
                scores.append(accuracy(model, scoring))
            rows = sum(batch.num_nodes for batch in scoring) / len(scored)
            print(
                f"{'validation' if options.validate else 'test'} accuracy with {name}: {np.mean(scores):.1f}% "
                f"(runs: {', '.join(f'{score:.1f}' for score in scores)}; {rows:.0f} papers a seed)",
                flush=True,
            )
        if not options.validate:
            serve_and_predict(graph_file, cora, model, scoring)


if __name__ == "__main__":
    main()
