"""Keeps columns from being mostly padding.

A batch has zeros where a row left a feature out, and pads every string ID to the longest. One wide row would make
all the others cost as much, so rows of very different widths travel in different batches.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from msgspec.structs import asdict, replace

from helios.updates.batches import B, concatenate, kind_of, size_bytes, take

_FREE_PADDING_BYTES = 64  # for each row
_BATCH_BYTES = 2048  # less padding than this is cheaper than one more batch


def is_mostly_padding(padded_bytes: int, sent_bytes: int, rows: int, parts: int = 0) -> bool:
    """`parts` is the number of batches that it would take to avoid the padding."""
    return padded_bytes > 4 * sent_bytes + _FREE_PADDING_BYTES * rows + _BATCH_BYTES * parts


def joined(batches: Iterable[B]) -> Iterator[B]:
    """One batch of each kind, unless that would be mostly padding."""
    kinds: dict[object, list[B]] = defaultdict(list)
    for batch in filter(len, batches):
        kinds[kind_of(batch)].append(batch)
    for of_one_kind in kinds.values():
        yield from _joined(of_one_kind) if len(of_one_kind) > 1 else of_one_kind


def _joined(batches: Sequence[B]) -> Iterator[B]:
    widths = [_column_widths(batch) for batch in batches]
    if not any(widths):
        yield concatenate(batches)
        return
    alike: dict[object, list[B]] = defaultdict(list)
    for batch, columns in zip(batches, widths, strict=True):
        alike[frozenset((name, width.bit_length()) for name, width in columns.items())].append(batch)
    rows = sum(map(len, batches))
    if is_mostly_padding(rows * _widest_row(widths), sum(map(size_bytes, batches)), rows, len(alike)):
        yield from map(concatenate, alike.values())
    else:
        yield concatenate(batches)


def without_padding(batch: B) -> Iterator[B]:
    """The batch itself, or if it is mostly padding, parts whose rows are of about one width."""
    if sum(_column_widths(batch).values()) <= _FREE_PADDING_BYTES:
        yield batch
        return
    sent_bytes = np.zeros(len(batch), np.int64)
    for text in _texts(batch).values():
        sent_bytes += np.strings.str_len(text)
    for column in getattr(batch, "features", {}).values():
        sent_bytes += column.present * column.values[:1].nbytes
    if not is_mostly_padding(size_bytes(batch), int(sent_bytes.sum()) + 32 * len(batch), len(batch)):
        yield batch
        return
    magnitudes = np.frexp(sent_bytes)[1]
    for magnitude in np.unique(magnitudes):
        yield _trimmed(batch, magnitudes == magnitude)


def _trimmed(batch: B, rows: np.ndarray) -> B:
    """Some rows, without the features and the room for text that none of them uses."""
    if features := getattr(batch, "features", None):
        used = {name: column for name, column in features.items() if column.present[rows].any()}
        batch = replace(batch, features=used)
    part = take(batch, rows)
    texts = {name: text.astype(f"S{np.strings.str_len(text).max()}") for name, text in _texts(part).items()}
    return replace(part, **texts)


def _texts(batch: B) -> dict[str, np.ndarray]:
    fields = asdict(batch).items()
    return {name: ids for name, ids in fields if isinstance(ids, np.ndarray) and ids.dtype.kind == "S"}


def _column_widths(batch: B) -> dict[str, int]:
    """The bytes a row of each column that can be padded."""
    widths = {name: text.itemsize for name, text in _texts(batch).items()}
    for name, column in getattr(batch, "features", {}).items():
        widths[f"features.{name}"] = 1 + column.values[:1].nbytes
    return widths


def _widest_row(widths: Iterable[dict[str, int]]) -> int:
    widest: dict[str, int] = defaultdict(int)
    for columns in widths:
        for name, width in columns.items():
            widest[name] = max(widest[name], width)
    return sum(widest.values())
