"""Lays reservoir rows out wider or narrower. Two layouts of a row differ only by zeros.

A width is two numbers: the words of an entry's edge ID, and the words of its features.
"""

import numpy as np

from helios.kernels.compiler import kernel, routine
from helios.kernels.memory import byte_at, copy_words
from helios.kernels.priority import ID
from helios.kernels.rows import BODY, entries_of, length_of, make_header, stride_of, text_of

ID_WORDS, FEATURE_WORDS = range(2)


@routine
def copy_entries(
    out: np.ndarray, at: int, header: int, old: np.ndarray, row: int, first: int, count: int
) -> None:
    """From the old row's layout to that of `header`."""
    stride, text = stride_of(header), text_of(header)
    old_stride, old_text = stride_of(old[row + 1]), text_of(old[row + 1])
    start = row + BODY + first * old_stride
    if stride == old_stride and text == old_text:
        copy_words(out, at, old, start, count * stride)
        return
    for word in range(count * stride):
        out[at + word] = 0
    for index in range(count):
        to, entry = at + index * stride, start + index * old_stride
        copy_words(out, to, old, entry, ID + min(text, old_text))
        features = min(stride - text, old_stride - old_text) - ID
        copy_words(out, to + ID + text, old, entry + ID + old_text, features)


@kernel
def held_widths(words: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """How each row is laid out. One that is empty, or at position -1, has -1 for both."""
    widths = np.full((len(positions), 2), -1, np.int64)
    for row in range(len(positions)):
        if positions[row] >= 0 and length_of(words[positions[row] + 1]) > BODY:
            header = words[positions[row] + 1]
            widths[row, ID_WORDS] = text_of(header)
            widths[row, FEATURE_WORDS] = stride_of(header) - ID - text_of(header)
    return widths


@kernel
def needed_widths(words: np.ndarray, positions: np.ndarray, features: np.ndarray) -> np.ndarray:
    """The narrowest layout of each row. `features` is a ranking's, for a width that all the rows fit in."""
    widths = np.zeros((len(positions), 2), np.int64)
    for row in range(len(positions)):
        header = words[positions[row] + 1]
        text, stride = text_of(header), stride_of(header)
        id_words, feature_words = min(text, 1), 0
        for index in range(entries_of(header)):
            entry = positions[row] + BODY + index * stride
            while id_words < text and words[entry + ID + id_words]:
                id_words += 1
            for feature in range(len(features)):
                offset, end = features[feature, 1], (features[feature, 1] + features[feature, 2] + 8) // 8
                if feature_words < end <= stride - ID - text and byte_at(
                    words, 8 * (entry + ID + text) + offset
                ):
                    feature_words = end
            if ID + id_words + feature_words == stride:
                break
        widths[row, ID_WORDS], widths[row, FEATURE_WORDS] = id_words, feature_words
    return widths


@kernel
def laid_out(words: np.ndarray, positions: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """A run of these rows, each at its new width."""
    room = 0
    for row in range(len(positions)):
        room += BODY + entries_of(words[positions[row] + 1]) * (ID + widths[row, 0] + widths[row, 1])
    out, end = np.empty(room, np.int64), 0
    for row in range(len(positions)):
        count, stride = entries_of(words[positions[row] + 1]), ID + widths[row, 0] + widths[row, 1]
        header = make_header(BODY + count * stride, widths[row, ID_WORDS], stride)
        out[end], out[end + 1] = words[positions[row]], header
        copy_entries(out, end + BODY, header, words, positions[row], 0, count)
        end += length_of(header)
    return out
