"""Aggregates from which a message cannot be taken back, so they are made from all of a vertex's edges."""

import numpy as np

from helios.kernels.compiler import kernel, routine
from helios.kernels.embeddings.edges import Incident
from helios.kernels.embeddings.rows import AHEAD, prefetch_row


@kernel
def greatest_messages(messages: np.ndarray, edges: Incident, count: int) -> np.ndarray:
    results = np.zeros((count, messages.shape[1]), np.float32)
    for edge in range(len(edges.row)):
        prefetch_row(messages, edges.neighbor[min(edge + AHEAD, len(edges.row) - 1)])
        result, message = results[edges.row[edge]], messages[edges.neighbor[edge]]
        factor, is_first = np.float32(edges.factor[edge]), edge == 0 or edges.row[edge] != edges.row[edge - 1]
        for column in range(len(message)):
            value = factor * message[column]
            result[column] = (
                value if is_first | (value > result[column]) | (value != value) else result[column]
            )
    return results


@routine
def _attend(
    message: np.ndarray,
    target: np.ndarray,
    slope: float,
    total: np.ndarray,
    shares: np.ndarray,
    peaks: np.ndarray,
) -> None:
    """One step of a softmax in one pass: what was summed shrinks whenever a higher score comes."""
    channels = len(total) // len(target)
    for head in range(len(target)):
        score = np.float64(message[len(total) + head]) + target[head]
        score = score if score > 0 else slope * score
        kept, share = 1.0, 1.0
        if score > peaks[head]:
            kept, peaks[head] = np.exp(peaks[head] - score), score
        else:
            share = np.exp(score - peaks[head])
        shares[head] = shares[head] * kept + share
        summed, added = total[head * channels : (head + 1) * channels], message[head * channels :]
        for channel in range(channels):
            summed[channel] = summed[channel] * kept + share * added[channel]


@kernel
def attended_messages(
    messages: np.ndarray,
    scores: np.ndarray,
    vertices: np.ndarray,
    edges: Incident,
    slope: float,
    adds_loop: bool,
) -> np.ndarray:
    """As `GATConv` weighs them. A message ends with its score for each head, and `scores` has the targets'."""
    heads, edge = scores.shape[1], 0
    width = messages.shape[1] - heads
    results = np.empty((len(vertices), width), np.float32)
    total, shares, peaks = np.empty(width), np.empty(heads), np.empty(heads)
    for row in range(len(vertices)):
        target = scores[vertices[row]]
        for column in range(width):
            total[column] = 0.0
        for head in range(heads):
            shares[head], peaks[head] = 0.0, -np.inf
        while edge < len(edges.row) and edges.row[edge] == row:
            prefetch_row(messages, edges.neighbor[min(edge + AHEAD, len(edges.row) - 1)])
            _attend(messages[edges.neighbor[edge]], target, slope, total, shares, peaks)
            edge += 1
        if adds_loop:
            _attend(messages[vertices[row]], target, slope, total, shares, peaks)
        channels = width // heads
        for head in range(heads):
            scale = 1.0 / shares[head] if shares[head] else 0.0
            for column in range(head * channels, (head + 1) * channels):
                results[row, column] = total[column] * scale
    return results
