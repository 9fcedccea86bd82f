"""Turns a category's column of texts into the hashes that are stored. Each distinct text is hashed once."""

from decimal import Decimal
from typing import Any

import numpy as np

from helios import limits
from helios.errors import InvalidInput, shown
from helios.schema.categories import hashes_of, takes_numbers
from helios.schema.model import Feature
from helios.updates.bad_values import refuse_rows
from helios.updates.batches import Column
from helios.updates.columns import arrow_array, as_values, check_length, described, is_arrow_or_pandas

# Equal values of these types mean the same text. A set would take True for 1, and cannot hold a list.
_COMPARABLE = {str, np.str_, bytes, int, float, type(None)}


def category_column(values: Any, feature: Feature, count: int) -> Column:
    column = f"features.{feature.name}"
    distinct, places = _distinct(values, column)
    check_length(places, column, count)
    # It reads the whole list, so it is asked once, and only where there may be a number.
    refuses_numbers = not set(map(type, distinct)) <= {str, type(None)} and not takes_numbers(feature)
    texts, reasons = [], {}
    for place, value in enumerate(distinct):
        try:
            if refuses_numbers and _is_whole(value):
                raise InvalidInput(
                    f"{int(value)} is a number, and none of this category's values is; "
                    f"send the text, such as {shown(feature.values[0])}"
                )
            texts.append(_encoded(value))
        except InvalidInput as error:
            texts.append(b"")
            reasons[place] = str(error)
    if reasons:
        refuse_rows(column, np.isin(places, list(reasons)), lambda row: reasons[places[row]])
    present = np.fromiter(map(bool, texts), bool, len(texts))
    return Column(np.where(present, hashes_of(texts), 0)[places], present[places])


def _distinct(values: Any, column: str) -> tuple[list[Any], np.ndarray]:
    """Some values, and each row's place among them."""
    if is_arrow_or_pandas(values) and (found := _distinct_in_arrow(values)):
        return found
    values = as_values(values, column)
    if isinstance(values, np.ndarray):
        if values.ndim == 1:
            numbers, places = np.unique(values, return_inverse=True)
            return list(numbers), places
        values = values.tolist()
    types = set(map(type, values))
    if not types <= _COMPARABLE or types >= {int, float}:  # a large int is taken, and its equal float is not
        return values, np.arange(len(values))
    place_of = {value: place for place, value in enumerate(set(values))}
    return list(place_of), np.fromiter(map(place_of.__getitem__, values), np.int64, len(values))


def _distinct_in_arrow(values: Any) -> tuple[list[Any], np.ndarray] | None:
    import pyarrow as pa

    if (array := arrow_array(values)) is None:
        return None
    try:
        encoded = (
            array.cast(pa.large_string()) if array.type == pa.string_view() else array
        ).dictionary_encode()
        # A few rows of a categorical come with its whole dictionary.
        indexes = encoded.indices.cast(pa.int64()).fill_null(-1).dictionary_encode()
        used = indexes.dictionary.to_numpy()
        distinct = encoded.dictionary.take(pa.array(used, mask=used < 0))
    except pa.ArrowException:
        return None
    # Python's floats would hide that these were narrow, and may have lost digits.
    is_float = pa.types.is_floating(distinct.type)
    found = list(distinct.to_numpy(zero_copy_only=False)) if is_float else distinct.to_pylist()
    return found, indexes.indices.to_numpy()


def _encoded(value: Any) -> bytes:
    """Empty for a value that was not sent, since a CSV file cannot tell that from empty text."""
    try:
        encoded = _text(value).encode()
    except UnicodeError:
        raise InvalidInput(f"{shown(value)} is not UTF-8 text") from None
    if len(encoded) > limits.MAX_CATEGORY_BYTES:
        raise InvalidInput(f"the text {shown(value)} is longer than {limits.MAX_CATEGORY_BYTES:,} bytes")
    return encoded


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return value.decode()
    if _is_missing(value):
        return ""
    if not _is_whole(value):
        raise InvalidInput(f"{described(value)} is not text or a whole number, which a category takes")
    return str(int(value))


def _is_missing(value: Any) -> bool:
    """pandas marks a gap among texts with NaN or NA, and both survive `tolist`."""
    is_nan = isinstance(value, float | np.floating) and value != value
    return value is None or is_nan or type(value).__name__ == "NAType"


def _is_whole(value: Any) -> bool:
    if isinstance(value, float | np.floating):
        # A data frame with a gap holds 7 as 7.0. A larger float may have lost digits.
        return float(value).is_integer() and abs(value) < 2 ** (np.finfo(type(value)).nmant + 1)
    if isinstance(value, Decimal):
        return value.is_finite() and value.adjusted() < 40 and value == int(value)
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and abs(int(value)) < 10**40
