"""Helios: fresh K-hop samples of a streaming graph, for online GNN inference.

    import helios

    with helios.Client("http://127.0.0.1:8080") as client:
        client.add_edges("Click", ["u1"], [20])
        client.barrier()
        sample = client.sample("recommend", ["u1"])

`Client` and `AsyncClient` talk to a running graph, and `Producer` writes to one through Kafka. `Graph` gives
the same samples with no server, for training. `helios.pyg` connects them to PyTorch Geometric.

What is named here and in `helios.pyg` is the public API. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from helios.errors import Conflict, HeliosError, InvalidInput, NotFound, Unavailable

if TYPE_CHECKING:
    from helios.client.asynchronous import AsyncClient
    from helios.client.blocking import Client
    from helios.client.producer import Producer
    from helios.offline.graph import Graph
    from helios.outputs import Embeddings
    from helios.sample import Sample
    from helios.walks import Walks

__all__ = [
    "AsyncClient",
    "Client",
    "Conflict",
    "Embeddings",
    "Graph",
    "HeliosError",
    "InvalidInput",
    "NotFound",
    "Producer",
    "Sample",
    "Unavailable",
    "Walks",
]

# Imported on first use, so that a client never loads Numba and a worker never loads a client.
_MODULES = {
    "AsyncClient": "helios.client.asynchronous",
    "Client": "helios.client.blocking",
    "Embeddings": "helios.outputs",
    "Graph": "helios.offline.graph",
    "Producer": "helios.client.producer",
    "Sample": "helios.sample",
    "Walks": "helios.walks",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'helios' has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
