"""An answer as the body of a reply."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from helios import limits, outputs, sample, walks
from helios.errors import TooLarge
from helios.outputs import Embeddings
from helios.sample import Sample
from helios.walks import Walks
from helios.web.budget import SMALL_BYTES
from helios.web.paced_sending import Pieces, as_it_is
from helios.web.pieces import tree_json_pieces
from helios.web.seed_requests import JSON

_TEXT_BYTES = 56  # what Python needs for a string and its place in a list, besides the characters


class Encoded(NamedTuple):
    body: bytes | Pieces
    held_bytes: int
    """The memory that it keeps until it has been sent."""


def encoded(answer: Walks | Sample | Embeddings, content_type: bytes, string_ids: bool) -> Encoded:
    """Large JSON is written as it is sent, since it can be eight times the size of its arrays."""
    module: Any = {Walks: walks, Sample: sample, Embeddings: outputs}[type(answer)]
    tree = module.as_tree(answer, string_ids)
    size, texts = _measured(tree)
    if size > limits.MAX_ANSWER_BYTES:
        raise TooLarge(
            f"the answer would have more than {limits.MAX_ANSWER_BYTES >> 20} MiB; ask for fewer seeds at a time"
        )
    if content_type is JSON and size > SMALL_BYTES // 4:
        return Encoded(Pieces(partial(tree_json_pieces, tree)), size + texts * _TEXT_BYTES)
    body = sample.tree_json(tree) if content_type is JSON else sample.tree_msgpack(tree)
    return Encoded(as_it_is(body), len(body))


def _measured(node: Any) -> tuple[int, int]:
    """The bytes of its arrays and IDs, and how many of the IDs are text."""
    if isinstance(node, np.ndarray):
        return node.nbytes, 0
    if not (isinstance(node, dict | list) and node):
        return 0, 0
    if isinstance(node, list) and isinstance(node[0], str):
        return sum(map(len, node)), len(node)
    sizes, texts = zip(*map(_measured, node.values() if isinstance(node, dict) else node), strict=True)
    return sum(sizes), sum(texts)
