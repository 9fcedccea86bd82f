"""Predicts whom a user writes to next from walks back in time, and compares that with static walks.

    python examples/temporal_walks.py CollegeMsg.txt.gz

The file has three whole numbers a line, as SNAP's temporal networks do: source, destination and Unix time.
As in causal anonymous walks (CAW), the model knows a user only by where both ends' walks come across them.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from temporal import TYPES, WIDTH, first_row_after, labelled_pairs, read_arguments, roc_auc, two_layers

import helios

WALKS, LENGTH, HALF_LIFE = 16, 3, "1d"
STEP = f"g.V('User').bothV('Replied').walks({WALKS}, length={LENGTH}"
# The middle two tell the order in time apart from the taste for recent edges.
QUERIES = {
    "static": f"{STEP})",
    "static_recent": f"{STEP}).by('TimeDecay', '{HALF_LIFE}')",
    "backward": f"{STEP}, time='backward')",
    "backward_recent": f"{STEP}, time='backward').by('TimeDecay', '{HALF_LIFE}')",
}
GRAPH = TYPES + "[queries]\n" + "".join(f'{name} = "{text}"\n' for name, text in QUERIES.items())
VISITS = LENGTH + 1
TRAINING_SHARE, VALIDATION_SHARE = 0.7, 0.15
EPOCHS, BATCH_SIZE = 4, 128


class WalkScorer(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.walk, self.score = two_layers(VISITS * (2 * VISITS + 2), WIDTH), two_layers(2 * WIDTH, 1)

    def forward(self, walks: torch.Tensor) -> torch.Tensor:
        return self.score(self.walk(walks).mean(dim=2).flatten(1))[:, 0]


def walk_features(
    graph: "helios.Graph", query: str, pairs: dict[str, Any], times: np.ndarray, salt: int
) -> torch.Tensor:
    """By pair, end and walk: for each visit, whether it took place, its edge's age, and its user's counts."""
    seeds = np.stack([pairs["author"], pairs["reader"]], axis=1).ravel()
    # Static walks, too, see only the edges from before the pair's own second.
    walks = graph.walks(query, seeds, as_of=np.repeat(times, 2) - 1, salt=salt)
    walk = np.repeat(np.arange(len(seeds) * WALKS), np.diff(walks.offsets))
    step = np.arange(len(walk)) - walks.offsets[walk]
    pair, end = np.divmod(walk // WALKS, 2)

    # A user's counts say how often each end's walks are at that user after each number of steps.
    ids, user = np.unique(walks.id, return_inverse=True)
    users_by_pair, row = np.unique(pair * len(ids) + user, return_inverse=True)
    counts = np.bincount((row * 2 + end) * VISITS + step, minlength=len(users_by_pair) * 2 * VISITS)
    age_minutes = np.where(step > 0, times[pair] - walks.time_us / 1e6, 0) / 60

    features = np.zeros((len(seeds) * WALKS, VISITS, 2 * VISITS + 2), np.float32)
    features[walk, step, 0] = 1
    features[walk, step, 1] = np.log1p(age_minutes) / 4
    features[walk, step, 2:] = np.log1p(counts, dtype=np.float32).reshape(-1, 2 * VISITS)[row]
    return torch.from_numpy(features).reshape(len(times), 2, WALKS, -1)


def trained(features: torch.Tensor, labels: np.ndarray, run: int) -> WalkScorer:
    torch.manual_seed(run)
    model, y = WalkScorer(), torch.tensor(labels, dtype=torch.float32)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.003)
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(y)).split(BATCH_SIZE):
            optimizer.zero_grad()
            torch.nn.functional.binary_cross_entropy_with_logits(model(features[rows]), y[rows]).backward()
            optimizer.step()
    return model.eval().requires_grad_(False)


def graph_of(edges: np.ndarray) -> "helios.Graph":
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "replies.toml").write_text(GRAPH)
        graph = helios.Graph(Path(folder, "replies.toml"))
    graph.add_edges("Replied", edges[:, 0], edges[:, 1], time=edges[:, 2])
    return graph


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=3, help="each has its own walks and initial weights")
    parser.add_argument("--validate", action="store_true", help="score the validation period, for tuning")
    edges, options = read_arguments(parser, replies=10_000)
    if options.runs < 1:
        parser.error("--runs must be at least 1")
    cuts = [first_row_after(edges, share) for share in (TRAINING_SHARE, TRAINING_SHARE + VALIDATION_SHARE)]
    train, validation, test = np.split(np.arange(len(edges)), cuts)
    pairs, labels, times = labelled_pairs(edges, train, options.replies)
    later_pairs, later_labels, later_times = labelled_pairs(
        edges, validation if options.validate else test, options.replies // 4
    )

    graph = graph_of(edges)
    for query in QUERIES:
        scores = []
        for run in range(options.runs):
            model = trained(walk_features(graph, query, pairs, times, run), labels, run)
            predicted = model(walk_features(graph, query, later_pairs, later_times, run))
            scores.append(roc_auc(predicted.numpy(), later_labels))
        print(
            f"{'validation' if options.validate else 'test'} ROC AUC with {query} walks: {np.mean(scores):.3f} "
            f"(runs: {', '.join(f'{score:.3f}' for score in scores)})",
            flush=True,
        )


if __name__ == "__main__":
    main()
