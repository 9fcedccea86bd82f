"""Reads columns of cells as IDs, numbers, flags and vectors, a whole column at a time.

One bad cell fails a whole Arrow cast, which names no row. So a cell that cannot be read first becomes a
placeholder, and a `Fault` marks its row. The rules that hold for every way in (ranges, lengths, finite numbers)
are left to `helios.updates.build`.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from helios.errors import BadValue, shown
from helios.files.rows import Notify
from helios.files.text import joined, readable
from helios.schema.model import Feature, IdKind
from helios.updates.columns import int_id

MISSING_WORDS = ["", "na", "n/a", "#n/a", "null", "none", "\\n", "<na>"]
TRUE_WORDS, FALSE_WORDS = ["true", "t", "yes", "y"], ["false", "f", "no", "n"]

_NUMBER = r"(?i)^[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|nan|inf|infinity)$"
_ROUNDED = re.compile(r"-?[0-9]([.,][0-9]+)?[eE]\+?[0-9]+")
WESTERN = re.compile(r"(?!.*[^\0-\x7f]{3})[\0-\x7fÀ-ÏÑ-ÖØ-Üß-ïñ-öø-üŒœ€‘’“”–—°\xa0]*", re.DOTALL)
_GROUP_SIGNS = " '’\xa0\u202f"


@dataclass(frozen=True)
class Fault:
    rows: np.ndarray
    """A mask."""
    reason: Callable[[int], str]


@dataclass(frozen=True)
class Cells:
    values: Any
    missing: np.ndarray
    faults: list[Fault] = field(default_factory=list)


class Ambiguous(Exception):
    """No row is bad, but the column can be read in two ways, so the load stops for a flag."""

    def __init__(self, row: int, reason: str) -> None:
        self.row, self.reason = row, reason


def mask(flags: pa.Array) -> np.ndarray:
    return flags.fill_null(False).to_numpy(zero_copy_only=False, writable=True)


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return mask(pc.match_substring_regex(cells, pattern))


def only(cells: pa.Array, rows: np.ndarray, filler: Any = "0") -> pa.Array:
    return cells if rows.all() else pc.if_else(pa.array(rows), cells, pa.scalar(filler, cells.type))


def is_text(cells: pa.Array) -> bool:
    return pa.types.is_string(cells.type) or pa.types.is_binary(cells.type)


def as_text(cells: pa.Array) -> pa.Array:
    """Strings without nulls, from a column of any plain type."""
    try:
        return pc.cast(cells, pa.string()).fill_null("")
    except pa.ArrowException:
        values = cells.to_pylist()
        texts = (readable(v) if isinstance(v, bytes) else "" if v is None else str(v) for v in values)
        return pa.array(texts, pa.string())


def plain_integers(text: pa.Array) -> np.ndarray | None:
    data = joined(text)
    # Arrow would read 0x10 as 16, and a cast that fails is slow to say so.
    if data.translate(None, b"0123456789-") or pc.min(pc.binary_length(text)).as_py() == 0:
        return None
    try:
        return pc.cast(text, pa.int64()).to_numpy()
    except pa.ArrowInvalid:
        return None


def read_ids(cells: pa.Array, kind: IdKind, notify: Notify) -> Cells:
    missing = mask(cells.is_null())
    if pa.types.is_integer(cells.type):
        return Cells(cells.fill_null(0), missing)
    if cells.type == pa.float64():
        floats = cells.fill_null(0).to_numpy()
        whole = (np.abs(floats) < 2**53) & (floats == np.floor(floats))
        inexact = Fault(
            ~whole, lambda row: f"the float {floats[row]} is not an ID; write IDs as integers or text"
        )
        return Cells(np.where(whole, floats, 0).astype(np.int64), missing, [inexact])
    if not is_text(cells):
        return Cells(cells, missing)  # refused row by row when the batch is built
    if kind == "string":
        return _string_ids(cells, notify)
    text = as_text(cells)
    if (values := plain_integers(text)) is not None:
        return Cells(values, missing)
    text = pc.utf8_trim_whitespace(text)
    # A data frame with a gap in an int column writes 7 as 7.0, but 7.000 may be seven thousand.
    digits = pc.replace_substring_regex(text, r"^(-?[0-9]{1,15})[.,](?:00?|0{4,})$", r"\1")
    values, good = _whole_numbers(digits)
    missing = mask(pc.equal(text, ""))
    return Cells(values, missing, [Fault(~good & ~missing, lambda row: _not_an_int_id(text[row].as_py()))])


def _not_an_int_id(text: str) -> str:
    if _ROUNDED.fullmatch(text):
        return (
            f"{shown(text)} is an ID that a spreadsheet has rounded, and its digits are lost; export the "
            "file again with this column as text, or pass --skip-bad-rows to leave such rows out"
        )
    if re.fullmatch(rf"-?[0-9][0-9.,{_GROUP_SIGNS}]*[.,{_GROUP_SIGNS}][0-9]+", text):
        return f"{shown(text)} is not an int ID; export this column as plain digits, with no number format"
    try:
        int_id(text, "", 0)
    except BadValue as error:
        return error.reason
    return f"{shown(text)} is not an int ID"


def code_page_notice(example: str) -> str:
    return f"not UTF-8, so read as Windows-1252, as in {shown(example)}; if that is wrong, pass --encoding"


def read_texts(cells: pa.Array, what: str, notify: Notify) -> Cells:
    """For a string or binary column. A fault calls its cell `what`."""
    text, faults = as_text(cells), []
    if joined(text) != joined(cells):  # some cells were not UTF-8
        recoded = mask(pc.not_equal(text.view(pa.binary()), cells))
        foreign = recoded.copy()
        foreign[recoded] = [not WESTERN.fullmatch(value) for value in text.filter(recoded).to_pylist()]
        if (western := recoded & ~foreign).any():
            notify(code_page_notice(text[int(western.argmax())].as_py()))
        reason = "is not UTF-8; name the file's code page, such as --encoding cp1250, cp1251 or shift_jis"
        faults.append(Fault(foreign, lambda row: f"{what} {shown(cells[row].as_py())} {reason}"))
    return Cells(text, mask(pc.equal(text, "")), faults)


def _string_ids(cells: pa.Array, notify: Notify) -> Cells:
    read = read_texts(cells, "the ID", notify)
    text = read.values
    if b"E+" in joined(text) and (rounded := matches(text, r"^[0-9](?:[.,][0-9]+)?E\+[0-9]{2}$")).any():
        example = shown(text[int(rounded.argmax())].as_py())
        notify(f"some IDs look rounded by a spreadsheet, and were kept as they are: {example}")
    return read


def not_ids(mixed: np.ndarray) -> np.ndarray:
    """A mask of the JSON values that were sent, and are neither text nor a whole number."""
    fits = (
        value is None or type(value) in (str, int) or (type(value) is float and value.is_integer())
        for value in mixed
    )
    return ~np.fromiter(fits, bool, len(mixed))


def decimal_mark(columns: Iterable[pa.Array], points_may_group: bool) -> str | None:
    """The mark that these cells show, or None if they have no fractions. `1,234` alone shows nothing."""
    text = pa.concat_arrays([as_text(cells) for cells in columns] or [pa.array([], pa.string())])
    data = joined(text)
    if b"," not in data and not points_may_group:
        return "." if b"." in data else None
    if b"," not in data and b"." not in data:
        return None
    text = pc.utf8_trim_whitespace(text)
    unclear = matches(text, r"^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}$")
    votes = {}
    for mark, other in (".,", ",."):
        fraction = rf"^[-+]?[0-9{other}{_GROUP_SIGNS}]*[{mark}][0-9]+(?:[eE][-+]?[0-9]+)?$"
        grouped = rf"^[-+]?[0-9]{{1,3}}(?:[{other}][0-9]{{3}}){{2,}}$"
        votes[mark] = int((matches(text, f"{fraction}|{grouped}") & ~unclear).sum())
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if not points_may_group:
        unclear &= matches(text, ",")
    if unclear.any():
        row = int(unclear.argmax())
        raise Ambiguous(
            row,
            f"{shown(text[row].as_py())} may have a decimal mark or a thousands separator; "
            "say which sign is the decimal mark, with --decimal . or --decimal ,",
        )
    return None


def with_points(text: pa.Array, mark: str | None) -> pa.Array:
    """Numbers as Arrow reads them: a decimal point, and no spaces or thousands separators."""
    text = pc.replace_substring(pc.utf8_trim_whitespace(text), "−", "-")
    signs = _GROUP_SIGNS + {".": ",", ",": ".", None: ""}[mark]
    grouped = matches(text, rf"^[-+]?[1-9][0-9]{{0,2}}(?:[{signs}][0-9]{{3}})+(?:[{mark or '.'}][0-9]*)?$")
    if grouped.any():
        text = pc.if_else(pa.array(grouped), pc.replace_substring_regex(text, f"[{signs}]", ""), text)
    if mark == ",":
        # Where commas are the mark, a point that groups nothing makes the cell unreadable.
        text = pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")
    return text


def read_numbers(cells: pa.Array, mark: str | None, *, exact: bool = False, booleans: bool = True) -> Cells:
    """float64, or with `exact` int64. Typed columns keep their type."""
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        values = cells.to_numpy(zero_copy_only=False) if not cells.null_count else _zero_filled(cells)
        return Cells(values, mask(cells.is_null()))
    typed = as_text(cells)
    missing = np.zeros(len(cells), bool)
    if exact and (values := plain_integers(typed)) is not None:
        return Cells(values, missing)
    if not exact and mark != "," and not joined(typed).translate(None, b"0123456789-+.eE"):
        missing = mask(pc.equal(typed, ""))
        try:
            return Cells(pc.cast(only(typed, ~missing), pa.float64()).to_numpy(), missing)
        except pa.ArrowInvalid:
            pass
    text = with_points(typed, mark if is_text(cells) else ".")
    words = pc.ascii_lower(text)
    missing = mask(pc.is_in(words, pa.array(MISSING_WORDS)))
    if exact:
        text = pc.replace_substring_regex(text, r"^\+?(-?[0-9]+)(?:\.0*)?$", r"\1")
        values, good = _whole_numbers(text)
    else:
        good = matches(text, _NUMBER)
        values = pc.cast(only(text, good), pa.float64()).to_numpy()
    if booleans:
        true = mask(pc.is_in(words, pa.array(TRUE_WORDS)))
        values, good = values + true, good | true | mask(pc.is_in(words, pa.array(FALSE_WORDS)))

    def reason(row: int) -> str:
        value = typed[row].as_py()
        other = "." if mark == "," else ","
        if other in value and re.fullmatch(r"[-+0-9.,]+", value.strip()):
            return f"{shown(value)} is not a number with {mark or '.'!r} as its decimal mark (see --decimal)"
        return f"{shown(value)} is not a {'whole number that int64 can hold' if exact else 'number'}"

    return Cells(values, missing, [Fault(~good & ~missing, reason)])


def _zero_filled(cells: pa.Array) -> np.ndarray:
    """Arrow 17 cannot fill a float16 column with a plain 0."""
    wide = pc.cast(cells, pa.float64()) if pa.types.is_floating(cells.type) else cells
    return wide.fill_null(0).to_numpy()


def _whole_numbers(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    good = matches(text, r"^-?[0-8]?[0-9]{1,18}$")
    values = pc.cast(only(text, good), pa.int64()).to_numpy().copy()
    for row in np.flatnonzero(~good & matches(text, r"^-?[0-9]{19,30}$")).tolist():
        if -(2**63) <= (value := int(text[row].as_py())) < 2**63:
            values[row], good[row] = value, True
    return values, good


def read_flags(cells: pa.Array) -> Cells:
    numbers = read_numbers(cells, ".")
    bad = ~np.isin(numbers.values, (0, 1))
    for fault in numbers.faults:
        bad |= fault.rows
    fault = Fault(bad, lambda row: f"{shown(as_text(cells[row : row + 1])[0].as_py())} is not true or false")
    return Cells(numbers.values == 1, numbers.missing, [fault])


def read_feature(columns: list[pa.Array], feature: Feature, mark: str | None) -> Cells:
    exact = feature.dtype == "int64"
    if not feature.shape:
        return read_numbers(columns[0], mark, exact=exact)
    if len(columns) == 1:
        return _vectors_in_cells(columns[0], feature, mark)
    if len({cells.type for cells in columns}) > 1:
        columns, mark = [as_text(cells) for cells in columns], mark if any(map(is_text, columns)) else "."
    count, size = len(columns[0]), len(columns)
    items = read_numbers(pa.concat_arrays(columns), mark, exact=exact)
    return _vectors(items, np.arange(count * size).reshape(size, count).T, np.ones(count, bool))


def vector_items(cells: pa.Array, mark: str | None) -> pa.Array:
    """A list column from cells such as `[0.5, 1]`, `{0.5,1}`, `0.5;1` and `0.5 1`."""
    text = pc.utf8_trim(as_text(cells), "[](){} \t\n")
    empty = mask(pc.is_in(pc.ascii_lower(text), pa.array(MISSING_WORDS)))
    data = joined(text)
    signs = [sign for sign in (";", "|", ",") if sign.encode() in data and (sign != "," or mark != ",")]
    text = only(text, ~empty, None)
    if not signs:
        return pc.ascii_split_whitespace(text)
    return pc.split_pattern(pc.replace_substring(text, signs[0] + " ", signs[0]), signs[0])


def _vectors_in_cells(cells: pa.Array, feature: Feature, mark: str | None) -> Cells:
    size = feature.shape[0]
    is_list = hasattr(cells, "value_lengths")
    lists = cells if is_list else vector_items(cells, mark)
    lengths = lists.value_lengths().fill_null(0).to_numpy()
    whole = lengths == size
    flat = (lists if whole.all() else lists.filter(whole)).flatten()
    if not is_list and mark is None and b"," in joined(flat):
        mark = decimal_mark([flat.filter(matches(flat, r"^[^,]*,[0-9]{1,2}$|^-?0,"))], False)
    items = read_numbers(flat, mark, exact=feature.dtype == "int64")
    vectors = _vectors(items, np.arange(len(flat)).reshape(-1, size), whole)
    misfit = Fault(~whole & (lengths > 0), lambda row: f"expected {size} numbers, got {lengths[row]}")
    return Cells(vectors.values, vectors.missing, [misfit, *vectors.faults])


def _vectors(items: Cells, places: np.ndarray, given: np.ndarray) -> Cells:
    """`places` has a row for each row that is `given`: where in `items` its numbers are."""

    def spread(per_item: np.ndarray) -> np.ndarray:
        table = np.zeros((len(given), places.shape[1]), per_item.dtype)
        table[given] = per_item[places]
        return table

    def per_row(fault: Fault) -> Fault:
        bad, index = spread(fault.rows), np.cumsum(given) - 1
        return Fault(
            np.asarray(bad.any(axis=1)), lambda row: fault.reason(int(places[index[row], bad[row].argmax()]))
        )

    gaps = spread(items.missing)
    missing = ~given | gaps.all(axis=1)
    partial = Fault(
        gaps.any(axis=1) & ~missing, lambda row: f"number {gaps[row].argmax() + 1} of the vector is missing"
    )
    return Cells(spread(items.values), missing, [*map(per_row, items.faults), partial])
