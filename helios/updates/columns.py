"""Turns what users hand over (lists, NumPy, Arrow, pandas) into checked ID, weight and feature arrays.

Each function raises `BadValue` for the first row that cannot be used.
"""

import math
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from helios import limits
from helios.errors import BadValue, InvalidInput, shown
from helios.schema.model import Feature, IdKind
from helios.updates.bad_values import each_row, refuse_rows
from helios.updates.batches import Column

Values = np.ndarray | list[Any]
"""A typed array, or else a list in which None is a missing value."""

_DIGITS = re.compile(r"-?[0-9]{1,30}")
_INTEGERS = (int, np.integer)
_NUMBERS = (int, float, Decimal, np.integer, np.floating)


def is_scalar(values: Any) -> bool:
    return (
        isinstance(values, str | bytes) or getattr(values, "ndim", 1) == 0 or not hasattr(values, "__iter__")
    )


def as_values(values: Any, column: str) -> Values:
    if type(values) is list:
        return values
    if is_scalar(values) or isinstance(values, Mapping | set | frozenset):
        raise InvalidInput(f"{column} must be a list or an array, not {shown(values)}")
    if is_arrow_or_pandas(values):
        return _from_arrow(values)
    if isinstance(values, np.ma.MaskedArray):
        return values.tolist()
    if not hasattr(values, "__array__"):
        return list(values)
    array = np.asarray(values)
    return array if array.dtype.kind in "biufM" else array.tolist()


def is_arrow_or_pandas(values: Any) -> bool:
    """Whether it is a column of one of them. Neither is imported to find out."""
    library = type(values).__module__.partition(".")[0]
    return not is_scalar(values) and (
        library == "pyarrow" or (library == "pandas" and getattr(values, "ndim", 0) == 1)
    )


def arrow_array(values: Any) -> Any:
    """In one chunk, or None for mixed objects."""
    import pyarrow as pa

    if not isinstance(values, pa.Array | pa.ChunkedArray):
        try:
            values = pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            return None
    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values


def _from_arrow(given: Any) -> Values:
    import pyarrow as pa

    if (values := arrow_array(given)) is None:
        return list(given)  # the row checks will name the odd one
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    kind = values.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return values.to_numpy(zero_copy_only=False)
    if values.null_count == 0 and len(values):
        if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
            return values.to_numpy(zero_copy_only=False)
        if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
            lengths, flat = values.value_lengths().to_numpy(), _from_arrow(values.flatten())
            if isinstance(flat, np.ndarray) and (lengths == lengths[0]).all():
                return flat.reshape(len(values), -1)
    return values.to_pylist()


def check_length(values: Values, column: str, count: int) -> None:
    if len(values) != count:
        raise InvalidInput(f"{column} has {len(values)} rows, and the IDs have {count}")


def id_column(values: Any, kind: IdKind, column: str) -> np.ndarray:
    """int64, or for string IDs their UTF-8 in a bytes array."""
    values = as_values(values, column)
    if isinstance(values, np.ndarray):
        if kind == "int" and values.ndim == 1 and _fits_int64(values):
            return np.ascontiguousarray(values, np.int64)
        values = values.tolist()
    types = set(map(type, values))
    try:
        if kind == "int" and types <= {int}:
            return np.array(values, np.int64)
        if kind == "string" and types == {str} and "\0" not in "".join(values):
            encoded = list(map(str.encode, values))
            if all(encoded) and max(map(len, encoded)) <= limits.MAX_ID_BYTES:
                return np.array(encoded, "S")
    except (OverflowError, UnicodeError):
        pass  # found again below, with its row
    if kind == "int":
        return np.array(each_row(values, lambda value, row: int_id(value, column, row)), np.int64)
    return np.array(each_row(values, lambda value, row: string_id(value, column, row)), "S")


def _fits_int64(values: np.ndarray) -> bool:
    return values.dtype.kind == "i" or (values.dtype.kind == "u" and values.max(initial=0) < 2**63)


def int_id(value: Any, column: str, row: int) -> int:
    if isinstance(value, str) and _DIGITS.fullmatch(value):
        value = int(value)
    if isinstance(value, Decimal) and value.as_tuple().exponent == 0:
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, _INTEGERS):
        hint = '; for text IDs, give the type id = "string"' if isinstance(value, str) and value else ""
        raise BadValue(column, row, f"{described(value)} is not an int ID{hint}")
    if not -(2**63) <= value < 2**63:
        raise BadValue(column, row, f"the ID {shown(value)} does not fit in a signed 64-bit integer")
    return int(value)


def string_id(value: Any, column: str, row: int) -> bytes:
    if isinstance(value, _INTEGERS) and not isinstance(value, bool):
        value = str(int_id(value, column, row))
    if not isinstance(value, str) or not value:
        raise BadValue(column, row, f"{described(value)} is not a string ID")
    try:
        encoded = value.encode()
    except UnicodeError:
        raise BadValue(column, row, f"the ID {shown(value)} is not valid Unicode") from None
    if len(encoded) > limits.MAX_ID_BYTES:
        raise BadValue(column, row, f"the ID {shown(value)} is longer than {limits.MAX_ID_BYTES} bytes")
    if b"\0" in encoded:
        raise BadValue(column, row, f"the ID {shown(value)} holds a NUL character")
    return encoded


def described(value: Any) -> str:
    if value is None:
        return "a missing value"
    if isinstance(value, bool | np.bool_):
        return f"the boolean {str(value).lower()}"
    return f"the float {value}" if isinstance(value, float | np.floating) else shown(value)


def checked_salt(salt: Any) -> int:
    if isinstance(salt, bool) or not isinstance(salt, _INTEGERS) or not -(2**63) <= salt < 2**63:
        raise InvalidInput(f"salt must be a whole number that fits in 64 signed bits, not {shown(salt)}")
    return int(salt)


def weight_column(values: Any, count: int) -> np.ndarray:
    if values is None:
        return np.ones(count, np.float32)
    if is_scalar(values):
        return np.repeat(weight_column([np.asarray(values).item()], 1), count)
    values = as_values(values, "weight")
    check_length(values, "weight", count)
    if isinstance(values, list):
        values = [1.0 if value is None else value for value in values]
    exact = _numbers(values, "float32", (), "weight", booleans=False)
    weights = _narrowed(exact, "float32", "weight")
    vanished = (weights == 0) & (exact != 0)
    refuse_rows("weight", vanished, lambda row: f"{exact[row]} is too small for float32, and would become 0")
    return weights + np.float32(0)  # −0 and 0 are one weight


def feature_column(values: Any, feature: Feature, count: int) -> Column:
    column = f"features.{feature.name}"
    values = as_values(values, column)
    check_length(values, column, count)
    present = np.ones(count, bool)
    if isinstance(values, list) and type(None) in set(map(type, values)):
        present = np.array([value is not None for value in values], bool)
        zero = np.zeros(feature.shape, np.int64).tolist()
        values = [zero if value is None else value for value in values]
    exact = _numbers(values, feature.dtype, feature.shape, column, booleans=True)
    return Column(_narrowed(exact, feature.dtype, column), present)


def _numbers(values: Values, dtype: str, shape: tuple[int, ...], column: str, booleans: bool) -> np.ndarray:
    """An array of the right shape, in any numeric type that has lost nothing."""
    kinds = "biuf" if booleans else "iuf"
    if isinstance(values, np.ndarray):
        if values.shape[1:] == shape and values.dtype.kind in kinds:
            return values
        values = values.tolist()
    elif (array := _uniform(values, shape, booleans)) is not None and array.dtype.kind in (
        kinds if dtype != "int64" else "bi"  # beside a float, a large int would be rounded
    ):
        return array
    rows = each_row(values, lambda value, row: _row(value, dtype, shape, column, row, booleans))
    return np.array(rows, np.int64 if dtype == "int64" else np.float64).reshape(len(rows), *shape)


def _uniform(values: list[Any], shape: tuple[int, ...], booleans: bool) -> np.ndarray | None:
    types = set(map(type, values))
    if shape:
        # NumPy would make room for the longest text in every cell before anything could refuse it.
        if types != {np.ndarray} and not (
            types == {list} and all(set(map(type, value)) <= {int, float} for value in values)
        ):
            return None
    elif not types <= ({int, float, bool} if booleans else {int, float}):
        return None
    try:
        array = np.array(values)
    except (ValueError, OverflowError):
        return None
    return array if array.shape[1:] == shape else None


def _row(value: Any, dtype: str, shape: tuple[int, ...], column: str, row: int, booleans: bool) -> Any:
    if shape:
        if not isinstance(value, list | tuple | np.ndarray) or is_scalar(value) or len(value) != shape[0]:
            found = f"{len(value)}" if isinstance(value, list | tuple) else shown(value)
            raise BadValue(column, row, f"expected a list of {shape[0]} numbers, got {found}")
        return [_row(item, dtype, (), column, row, booleans) for item in value]
    if isinstance(value, bool | np.bool_) and booleans:
        return int(value)
    if isinstance(value, bool) or not isinstance(value, _NUMBERS):
        raise BadValue(column, row, f"{described(value)} is not a number")
    try:
        if dtype != "int64":
            return float(value)
        exact = isinstance(value, _INTEGERS) or (math.isfinite(value) and abs(value) <= 2**53)  # type: ignore[operator]
        if exact and value == int(value) and -(2**63) <= int(value) < 2**63:
            return int(value)
    except (OverflowError, ValueError):
        pass
    raise BadValue(column, row, f"{dtype} cannot hold {shown(value)}")


def _narrowed(exact: np.ndarray, dtype: str, column: str) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        # A large int must round the same whether or not a float stands beside it.
        by_float64 = dtype != "int64" and exact.dtype.kind in "iu"
        narrowed = np.ascontiguousarray(exact.astype(np.float64) if by_float64 else exact, dtype)
        if dtype != "int64":
            bad = ~np.isfinite(narrowed)
        elif exact.dtype.kind == "f":
            bad = (narrowed != exact) | (np.abs(exact) > 2**53)
        else:
            bad = (narrowed < 0) != (exact < 0)

    def reason(row: int) -> str:
        value = exact[row] if exact.ndim == 1 else exact[row][bad[row].argmax()]
        return f"{dtype} cannot hold {value}" if math.isfinite(value) else f"{value} is not a finite number"

    refuse_rows(column, bad if bad.ndim == 1 else bad.any(axis=1), reason)
    return narrowed
