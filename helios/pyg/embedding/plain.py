"""Runs an exported file on a whole graph at once, with the plainest aggregations, for the export to check it."""

from typing import Any

import numpy as np
import torch

from helios.models.program import Aggregate, Attention, Stage
from helios.models.whole_graph import WholeGraphModel
from helios.pyg.embedding.subject import Tensors
from helios.pyg.whole import Origin


def outputs_of(model: WholeGraphModel, origin: Origin, graph: Tensors, rows: int) -> dict[str, np.ndarray]:
    """A stage gets `rows` vertices at a time."""
    program, keys = model.program, {relation: key for key, relation in origin.relations}
    values = {name: graph.x[vertex].numpy() for vertex, name in program.x.items()}
    for step in program.steps:
        if isinstance(step, Stage):
            starts = range(0, len(graph.x[step.vertex]), rows)
            parts = [model.run(step, [values[name][at : at + rows] for name in step.inputs]) for at in starts]
            for place, name in enumerate(step.outputs):
                none = np.empty((0, program.values[name].width), np.float32)
                values[name] = np.concatenate([none, *(part[place] for part in parts)])
        else:
            key, inputs = (
                keys[step.relation],
                [torch.from_numpy(values[name]).double() for name in step.inputs],
            )
            edges = graph.edge_index[key], graph.edge_weight[key]
            values[step.output] = _aggregated(step, inputs, *edges, len(graph.x[key[2]])).float().numpy()
    return {vertex: values[name] for vertex, name in program.outputs.items()}


def _aggregated(step: Aggregate, inputs: list[Any], edge_index: Any, weights: Any, count: int) -> Any:
    is_loop = edge_index[0] == edge_index[1]
    if step.kind == "last_loop":
        loops = is_loop.nonzero()[:, 0]
        last = _reduced(loops[:, None] + 1, edge_index[1, loops], count, "amax")[:, 0]
        kept = last[last > 0] - 1
    else:
        kept = ~is_loop if step.skips_loops else slice(None)
    (sources, targets), weights = edge_index[:, kept], weights[kept]
    if step.attention:
        return _attended(step.attention, inputs[0], inputs[1], sources, targets)
    messages = inputs[0][sources]
    if step.weighted:
        messages *= weights[:, None]
    return _reduced(messages, targets, count, {"max": "amax", "mean": "mean"}.get(step.kind, "sum"))


def _attended(attention: Attention, messages: Any, target_scores: Any, sources: Any, targets: Any) -> Any:
    count, heads = len(target_scores), attention.heads
    if attention.adds_loop:
        sources, targets = (torch.cat([ends, torch.arange(count)]) for ends in (sources, targets))
    scores = messages[sources, -heads:] + target_scores[targets]
    scores = torch.nn.functional.leaky_relu(scores, attention.negative_slope)
    shares = (scores - _reduced(scores, targets, count, "amax")[targets]).exp()
    shares /= _reduced(shares, targets, count, "sum")[targets]
    channels = messages[sources, :-heads].unflatten(1, (heads, -1))
    return _reduced(channels.mul_(shares[:, :, None]).flatten(1), targets, count, "sum")


def _reduced(rows: Any, targets: Any, count: int, how: str) -> Any:
    places = targets[:, None].expand_as(rows)
    return rows.new_zeros(count, rows.size(1)).scatter_reduce_(0, places, rows, how, include_self=False)
