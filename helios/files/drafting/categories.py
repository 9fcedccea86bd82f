"""Drafts the category for a column of text."""

import pyarrow.compute as pc

from helios import limits
from helios.files.cells.values import MISSING_WORDS, is_text, read_texts
from helios.files.drafting.profile import Profile

_MOST_VALUES = 100
_MOST_LISTED_BYTES = limits.MAX_LISTED_BYTES // limits.MAX_FEATURES
_PROSE_BYTES = limits.MAX_CATEGORY_BYTES // 4  # rows past the sample may hold longer text
_BUCKETS_FOR_EACH_TEXT = 4


def suits_a_category(column: Profile) -> bool:
    """Whether it is short text that a load will take."""
    if column.content != "text" or not is_text(column.cells) or column.has_other_json:
        return False
    read = read_texts(pc.unique(column.cells), "", lambda _: None)
    if any(fault.rows.any() for fault in read.faults):
        return False
    only_gaps = len(read.values) <= len(MISSING_WORDS) and all(
        text.lower() in MISSING_WORDS for text in read.values.to_pylist()
    )
    return not only_gaps and pc.max(pc.binary_length(read.values)).as_py() <= _PROSE_BYTES


def category_toml(column: Profile) -> str:
    texts = pc.unique(read_texts(pc.unique(column.cells), "", lambda _: None).values)
    if len(texts) <= _MOST_VALUES and pc.sum(pc.binary_length(texts)).as_py() <= _MOST_LISTED_BYTES:
        return f"{{ values = [{', '.join(map(quoted, sorted(texts.to_pylist())))}] }}"
    buckets = 1 << (_BUCKETS_FOR_EACH_TEXT * len(texts) - 1).bit_length()
    return f"{{ buckets = {min(buckets, limits.MAX_BUCKETS)} }}"


def quoted(text: str) -> str:
    """A sign that could end the string or the line would let the data write TOML."""
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(sign if sign.isprintable() else f"\\U{ord(sign):08X}" for sign in escaped) + '"'
