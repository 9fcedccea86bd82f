"""Each supported layer once more, as operations on single vertices around the service's aggregates."""

from typing import Any, Protocol

import torch
from torch.nn import functional
from torch_geometric.nn import GATConv, GCNConv, GINConv, GraphConv, SAGEConv, aggr

_KINDS = {
    aggr.SumAggregation: "sum",
    aggr.MeanAggregation: "mean",
    aggr.MaxAggregation: "max",
    aggr.MinAggregation: "min",
}
_PASSING = ("forward", "message", "aggregate", "update", "message_and_aggregate", "edge_update")
_GENERATED = ("propagate", "edge_updater")


class Unsupported(Exception):
    """Its text is why. The caller knows the layer's place."""


class Edges(Protocol):
    """The relation that a layer was called on."""

    joins_one_type: bool

    def aggregate(
        self, kind: str, message: Any, weighted: bool = False, skips_loops: bool = False
    ) -> Any: ...

    def attend(self, message: Any, target_scores: Any, negative_slope: float, adds_loop: bool) -> Any: ...

    def ones(self) -> Any:
        """A column with a row for each source."""

    def keep(self, value: Any) -> Any:
        """Asks that a value be stored, because it is narrow and costly to compute again."""

    def are_weights(self, given: Any) -> bool:
        """False for None. Anything but this relation's own weights is unsupported."""


def forward(conv: Any, edges: Edges, source: Any, target: Any, arguments: dict[str, Any]) -> Any:
    """`arguments` are those of the layer's own `forward`, by name."""
    if isinstance(conv, GCNConv):
        return _gcn(conv, edges, source, edges.are_weights(arguments.get("edge_weight")))
    if isinstance(conv, GATConv):
        if arguments.get("return_attention_weights"):
            raise Unsupported("it returns attention weights, which belong to edges")
        if conv.lin_edge is not None and arguments.get("edge_attr") is not None:
            raise Unsupported("it reads edge_attr, and messages cannot carry an edge's features")
        return _gat(conv, edges, source, target)
    if isinstance(conv, GINConv):
        return conv.nn(_reduced(conv, edges, source) + (1 + conv.eps) * target)
    if isinstance(conv, GraphConv):
        weighted = edges.are_weights(arguments.get("edge_weight"))
        return _with_root(conv, edges, source, conv.lin_rel, conv.lin_root(target), weighted)
    source = conv.lin(source).relu() if conv.project else source
    out = _with_root(conv, edges, source, conv.lin_l, conv.lin_r(target) if conv.root_weight else None, False)
    return functional.normalize(out, dim=-1) if conv.normalize else out


def check_supported(conv: Any) -> None:
    classes = type(conv).__mro__
    stock = [SAGEConv, GraphConv, GCNConv, GINConv, GATConv]
    if (base := next((kind for kind in classes if kind in stock), None)) is None:
        raise Unsupported(f"the layers that can pass messages are {', '.join(k.__name__ for k in stock)}")
    for own in map(vars, classes[: classes.index(base)]):
        if overridden := [
            name for name in (*_PASSING, *_GENERATED) if name in own and not _is_pygs(own, name)
        ]:
            raise Unsupported(f"it overrides {base.__name__}.{overridden[0]}")
    if replaced := [name for name in _PASSING[1:] if name in vars(conv)]:
        raise Unsupported(f"its {replaced[0]} was replaced")
    steps = ("_propagate_", "_message_", "_aggregate_", "_edge_update_")
    if conv.explain or any(hooks for name, hooks in vars(conv).items() if name.startswith(steps)):
        raise Unsupported("it has hooks or masks on its message passing")
    if conv.flow != "source_to_target":
        raise Unsupported(f"it has flow={conv.flow!r}; give to_pyg the 'rev_' relation instead")
    normalizes = base is GATConv or (base is GCNConv and conv.normalize)
    allowed = ["sum"] if normalizes else list(_KINDS.values())
    if _KINDS.get(type(conv.aggr_module)) not in allowed:
        found = type(conv.aggr_module).__name__
        raise Unsupported(f"it aggregates by {found}, and can be exported only with {' or '.join(allowed)}")


def _is_pygs(own: Any, name: str) -> bool:
    """PyG puts these into every subclass, from a template whose module is named after them."""
    module = own[name].__module__ if name in _GENERATED else ""
    return module.startswith("torch_geometric.") or module.endswith(f"_{name}")


def _reduced(conv: Any, edges: Edges, message: Any, weighted: bool = False) -> Any:
    if (kind := _KINDS[type(conv.aggr_module)]) == "min":
        return -edges.aggregate("max", -message, weighted)
    return edges.aggregate(kind, message, weighted)


def _is_linear(conv: Any) -> bool:
    """Whether a matrix product may come before the aggregation or after it."""
    return _KINDS[type(conv.aggr_module)] in ("sum", "mean")


def _narrows_clearly(conv: Any, x: Any) -> bool:
    """Projecting first stores the message and the root's term too, so a small gain is none."""
    narrow, wide = conv.out_channels, int(x.size(1))
    return wide >= max(4 * narrow, narrow + 32)


def _with_root(conv: Any, edges: Edges, source: Any, linear: Any, root: Any, weighted: bool) -> Any:
    if _is_linear(conv) and _narrows_clearly(conv, source):
        out = _reduced(conv, edges, functional.linear(source, linear.weight), weighted)
        out = out if linear.bias is None else out + linear.bias
        return out if root is None else out + edges.keep(root)
    out = linear(_reduced(conv, edges, source, weighted))
    return out if root is None else out + root


def _gcn(conv: Any, edges: Edges, x: Any, weighted: bool) -> Any:
    if not edges.joins_one_type:
        raise Unsupported("its edges join two vertex types")
    projects_first = conv.out_channels <= int(x.size(1)) or not _is_linear(conv)
    out = conv.lin(x) if projects_first else x
    out = (
        _normalized_sum(conv, edges, out, weighted)
        if conv.normalize
        else _reduced(conv, edges, out, weighted)
    )
    out = out if projects_first else conv.lin(out)
    return out if conv.bias is None else out + conv.bias


def _normalized_sum(conv: Any, edges: Edges, x: Any, weighted: bool) -> Any:
    """As `gcn_norm`, which replaces a vertex's self-loops by one, and heeds `improved` only with weights."""
    ones, loop = edges.ones(), 1.0 if conv.add_self_loops else 0.0
    if conv.add_self_loops and weighted:
        lacks_loop = 1 - edges.aggregate("last_loop", ones)
        loop = edges.aggregate("last_loop", ones, True) + lacks_loop * (2.0 if conv.improved else 1.0)
    degree = edges.aggregate("sum", ones, weighted, conv.add_self_loops) + loop
    scale = degree.pow(-0.5).masked_fill(degree == 0, 0.0)
    message = scale * x
    total = edges.aggregate("sum", message, weighted, conv.add_self_loops)
    return scale * (total + loop * message if conv.add_self_loops else total)


def _gat(conv: Any, edges: Edges, source: Any, target: Any) -> Any:
    if conv.add_self_loops and not edges.joins_one_type:
        raise Unsupported(
            "it adds self-loops between two vertex types, which joins rows by their number; "
            "give it add_self_loops=False"
        )
    heads, channels = conv.heads, conv.out_channels
    sent = (conv.lin_src if conv.lin is None else conv.lin)(source)
    met = (conv.lin_dst if conv.lin is None else conv.lin)(target)
    message = torch.cat([sent, (sent.view(-1, heads, channels) * conv.att_src).sum(-1)], dim=1)
    target_scores = (met.view(-1, heads, channels) * conv.att_dst).sum(-1)
    out = edges.attend(message, target_scores, conv.negative_slope, conv.add_self_loops)
    out = out if conv.concat else out.reshape(-1, heads, channels).mean(dim=1)
    out = out if conv.res is None else out + conv.res(target)
    return out if conv.bias is None else out + conv.bias
