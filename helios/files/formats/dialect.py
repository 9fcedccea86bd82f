"""Works out from the first lines of delimited text its delimiter, its header and where its rows start."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from helios.errors import shown
from helios.files.rows import Heading, Notify
from helios.files.settings import Settings
from helios.files.text import readable

SPACES = " "
"""As a delimiter, any run of spaces and tabs."""
QUOTED = r'"[^"]*(?:""[^"]*)*"'

_DELIMITERS = ["\t", "|", ";", ",", "\x01", "\x1f", "::"]
_SAMPLE_ROWS = 100
_SAMPLE_CHARACTERS = 1 << 18
_MAX_TITLE_ROWS = 30
_VALUE = re.compile(r"[-+]?[.,]?[0-9][-+0-9.,:/ eETZ]*|true|false|NA|N/A|nan|null|\\N", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    heading: Heading
    skip_lines: int
    """The lines above the first row."""
    header_line: bytes
    text_first: bool
    """Whether rows start with text. If not, `#7,8` is a row that was commented out."""


@dataclass(frozen=True)
class _Line:
    start: int
    end: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


class _Score(NamedTuple):
    """How well a delimiter splits the first lines. The greater is the better."""

    named: bool = False
    """Whether it finds a header."""
    rows: int = 0
    """How many lines it splits into `width` cells."""
    width: int = 0


def padding(delimiter: str) -> str:
    if delimiter == SPACES:
        return ""
    return " *" if delimiter == "\t" else r"[ \t]*"


def split_cells(text: str, delimiter: str) -> list[str]:
    if '"' not in text:
        return text.split() if delimiter == SPACES else [cell.strip() for cell in text.split(delimiter)]
    if delimiter == SPACES:
        cells = re.findall(rf"{QUOTED}(?!\S)|\S+", text)
    else:
        pad, end = padding(delimiter), re.escape(delimiter)
        cells = re.findall(rf"(?s)({pad}{QUOTED}{pad}|.*?){end}", text + delimiter)
    cells = [cell.strip() for cell in cells]
    return [cell[1:-1].replace('""', '"').strip() if re.fullmatch(QUOTED, cell) else cell for cell in cells]


def detect_dialect(
    block: bytes, settings: Settings, known: Callable[[str], bool], notify: Notify
) -> Dialect | None:
    """`known` tells the names that a header could hold. None if there are only comments and empty lines."""
    raw = block.split(b"\n")[:-1]
    declared = re.fullmatch(rb'"?sep=([^\w"])"?[,;\t]*', raw[0])  # Excel's hint
    first_line = 1 if declared else 0
    records = _records(raw, first_line)
    plain = [record for record in records if not _is_comment(record[2])]
    if not plain:
        return None
    delimiter = settings.delimiter or (readable(declared[1]) if declared else _delimiter(plain, known))
    lines = [_Line(start, end, split_cells(text, delimiter)) for start, end, text in plain]
    width = _usual([len(line.cells) for line in lines])
    header = None if settings.header is False else _header(lines, width, known, settings.header)
    if header is None and settings.header is not False:
        header = _commented_header(records, lines[0].start, delimiter, width, known)
    if header:
        rows, skip = [line for line in lines if line.start >= header.end], header.end
        names = tuple(header.cells)
        if sum(map(known, names)) < min(2, width) and settings.columns and settings.header is None:
            notify(f"line {header.start + 1} was taken as a header; pass --no-header if it is a row")
    else:
        titles = next((at for at, line in enumerate(lines) if not _is_title(line, width)), 0)
        rows, names = lines[titles:], ("",) * width
        skip = rows[0].start if titles else first_line
        if settings.header is None and settings.columns and not any(map(_VALUE.fullmatch, rows[0].cells)):
            notify(f"line {rows[0].start + 1} was taken as a row; pass --header if it names the columns")
    if title := [line for line in lines if line.start < skip and line is not header]:
        more = f" and {len(title) - 1} more" if len(title) > 1 else ""
        notify(f"skipped line {title[0].start + 1}{more} as a title: {shown(readable(raw[title[0].start]))}")
    first = tuple(rows[0].cells) if rows else ()
    return Dialect(
        delimiter=delimiter,
        heading=Heading(names, first),
        skip_lines=skip,
        header_line=raw[header.start] + b"\n" if header and header.end == header.start + 1 else b"",
        text_first=not (first and _VALUE.fullmatch(first[0])),
    )


def _records(raw: list[bytes], start: int) -> list[tuple[int, int, str]]:
    """The first records that are not empty, each with its first line and the one after its last."""
    records: list[tuple[int, int, str]] = []
    rows = size = 0
    while start < len(raw) and rows < _SAMPLE_ROWS and (size < _SAMPLE_CHARACTERS or rows < 5):
        end = start + 1
        if raw[start].count(b'"') % 2 and re.search(rb'(^|[,;|\t ])"[^"]*(""[^"]*)*$', raw[start]):
            following = enumerate(islice(raw, end, end + 200), end + 1)
            closing = next((after for after, line in following if line.count(b'"') % 2), end)
            end = end if raw[start].startswith((b"# ", b"% ")) else closing
        text = readable(b"\n".join(raw[start:end]))
        if text.strip(' \t,;|"'):
            records.append((start, end, text))
            if not _is_comment(text):
                rows, size = rows + 1, size + len(text)
        start = end
    return records


def _is_comment(text: str) -> bool:
    """For certain. `#tag,ann` may be a row, which shows only once the columns are known."""
    return bool(re.match(r"\s*[#%]([ #%=-]|$)", text))


def _usual(counts: list[int]) -> int:
    tally = Counter(counts)
    return max(tally, key=lambda count: (tally[count], count > 1, -counts.index(count)))


def _delimiter(records: list[tuple[int, int, str]], known: Callable[[str], bool]) -> str:
    def score(delimiter: str) -> _Score:
        rows = [split_cells(text, delimiter) for _, _, text in records]
        counts = [len(row) for row in rows]
        width = _usual([count for count in counts if count > 1] or [1])
        named = any(len(row) == width > 1 and sum(map(known, row)) > 1 for row in rows[:_MAX_TITLE_ROWS])
        fits = width > 1 and (named or 2 * sum(count > 1 for count in counts) >= len(counts))
        return _Score(named, counts.count(width), width) if fits else _Score()

    present = [sign for sign in _DELIMITERS if any(sign in text for _, _, text in records)]
    scores = {sign: score(sign) for sign in present}
    best = max(present, key=scores.__getitem__, default=",")
    found, spaces = scores.get(best, _Score()), score(SPACES)
    # Free text has spaces too, so they count only where nothing else splits the lines as well.
    only_spaces_find_header = spaces.named and not found.named
    if spaces.rows and (not found.rows or (only_spaces_find_header and spaces.rows >= found.rows)):
        return SPACES
    spaces_fit_better = (spaces.named, spaces.rows) > (found.named, found.rows)
    return SPACES if best == "\t" and spaces_fit_better and spaces.rows == len(records) else best


def _header(
    lines: list[_Line], width: int, known: Callable[[str], bool], certain: bool | None
) -> _Line | None:
    full: list[int] = []
    for at, line in enumerate(lines[:_MAX_TITLE_ROWS]):
        if line.cells[0].startswith(("#", "%")) and len(line.cells) != width:
            continue
        if sum(map(known, line.cells)) > 1 and (len(line.cells) >= width - 1 or not full):
            return line
        if len(line.cells) == width and not _is_title(line, width):
            full.append(at)
            values_in_a_header = 1 if width > 1 else 0
            if _count_values(line.cells) > values_in_a_header or len(full) > 3:
                break  # the rows have begun
    for at in sorted(full, key=lambda at: not any(map(known, lines[at].cells))):
        cells = lines[at].cells
        below = [line.cells for line in lines[at + 1 :] if len(line.cells) == width]
        over_values = [
            cell
            for position, cell in enumerate(cells)
            if cell and not _VALUE.fullmatch(cell) and _are_values([row[position] for row in below])
        ]
        all_text = not any(map(_VALUE.fullmatch, cells))
        if any(map(known, over_values)) or (at == full[0] and (certain or cells[0].lower() == "id")):
            return lines[at]
        if at == full[0] and all_text and (over_values or any(map(known, cells))):
            return lines[at]
    return lines[0] if certain else None


def _count_values(cells: list[str]) -> int:
    return sum(1 for cell in cells if _VALUE.fullmatch(cell))


def _are_values(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * _count_values(filled) > len(filled)


def _commented_header(
    records: list[tuple[int, int, str]], before: int, delimiter: str, width: int, known: Callable[[str], bool]
) -> _Line | None:
    """SNAP and NumPy write the header as the last comment."""
    comments = [record for record in records if record[0] < before]
    if not comments:
        return None
    start, end, text = comments[-1]
    cells = split_cells(text.lstrip("#% "), delimiter)
    if len(cells) == width and sum(map(known, cells)) >= min(2, width):
        return _Line(start, end, cells)
    return None


def _is_title(line: _Line, width: int) -> bool:
    """A spreadsheet pads a title with empty cells to the table's width."""
    narrow = len(line.cells) != width or (line.filled == 1 and width > 1)
    return (
        narrow
        and not _VALUE.fullmatch(line.cells[0])
        and (line.filled == 1 or not _are_values(line.cells[-1:]))
    )
