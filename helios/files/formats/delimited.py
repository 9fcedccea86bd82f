"""Splits delimited text into columns of cells, and keeps the line on which each row starts.

A block in which every line is a plain row goes straight to Arrow's parser. Any other is first cut into
records and tidied, because that parser counts rows and not lines, takes a quote after a space for text, and
lets an open quote swallow the rest. Python sees only the lines that have an open quote.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from helios.files.cells.values import mask, matches
from helios.files.formats.dialect import QUOTED, SPACES, Dialect, detect_dialect, padding
from helios.files.rows import BadRow, Notify, Rows, Wanted, once
from helios.files.settings import Settings
from helios.files.text import joined, line_count, line_offsets, readable, slices

MAX_QUOTED_BYTES = 4 << 20
_ONE_SIGN = "\x1f"  # stands in for a delimiter of several signs


class DelimitedText:
    def __init__(
        self, blocks: Iterable[bytes], settings: Settings, known: Callable[[str], bool], notify: Notify
    ):
        self._blocks, self._notify = iter(blocks), notify
        self._line = 1
        self.dialect: Dialect | None = None
        for block in self._blocks:
            self.dialect = detect_dialect(block, settings, known, notify)
            if self.dialect:
                self._blocks = chain([block[line_offsets(block)[self.dialect.skip_lines] :]], self._blocks)
                self._line += self.dialect.skip_lines
                break
            self._line += line_count(block)

    def read(self, wanted: Wanted) -> Iterator[Rows]:
        if self.dialect is None:
            return
        splitter = _Splitter(self.dialect, sorted(wanted(self.dialect.heading)), self._notify)
        held = b""
        for block in self._blocks:
            rows, held = self._split(splitter, held + block, last=False)
            yield from rows
        yield from self._split(splitter, held, last=True)[0]

    def _split(self, splitter: "_Splitter", block: bytes, last: bool) -> tuple[list[Rows], bytes]:
        if not block:
            return [], b""
        rows, used = splitter.split(block, self._line, last)
        self._line += line_count(block[:used])
        return [rows], block[used:]


class _Splitter:
    def __init__(self, dialect: Dialect, positions: Sequence[int], notify: Notify) -> None:
        self._dialect, self._positions, self._notify = dialect, positions, once(notify)
        names = dialect.heading.names
        self._width = len(names)
        self._least = max((at + 1 for at, name in enumerate(names) if name), default=self._width)
        self._sign = dialect.delimiter if len(dialect.delimiter) == 1 else _ONE_SIGN
        self._code = code = rf"\x{ord(self._sign):02x}"
        pad = padding(self._sign)
        if self._sign == SPACES:
            cell = rf'(?:{QUOTED}|[^" \t\n][^ \t\n]*)'
            self._record = rf"[ \t]*(?:{cell}(?:[ \t]+{cell})*[ \t]*)?\n"
            self._open = re.compile(rf'[ \t]*(?:{cell}[ \t]+)*+"[^"]*+(?:""[^"]*+)*+\Z'.encode())
        else:
            cell = rf'{pad}(?:{QUOTED}{pad}|[^"{code} \t\n][^{code}\n]*)?'
            self._record = rf"{cell}(?:{code}{cell})*\n"
            self._open = re.compile(rf'(?:{cell}{code})*+{pad}"[^"]*+(?:""[^"]*+)*+\Z'.encode())
        self._whole_record = re.compile(self._record.encode())

    def split(self, block: bytes, first_line: int, last: bool) -> tuple[Rows, int]:
        """Also gives how many bytes it used: a quoted cell may go on in the next block."""
        source, offsets = block, line_offsets(block)
        if self._sign != self._dialect.delimiter:
            block = block.replace(self._dialect.delimiter.encode(), self._sign.encode())
        quoted = b'"' in block
        if self._sign == SPACES and not quoted:
            block = _single_spaced(block)
        starts = np.arange(len(offsets))  # the first line of each record, then the end
        bad: list[tuple[int, str]] = []
        columns = None if quoted else self._plain(block, len(offsets) - 1)
        kept = starts[:-1]
        if columns is None:
            records = slices(block, offsets if block is source else line_offsets(block))
            if quoted:
                records, starts, bad = self._records(block, records, last)
            records, kept, wrong = self._tidied(
                records, quoted, [record for record, _ in bad], first_line + starts
            )
            columns, bad = self._parsed(joined(records)), bad + wrong
        if not quoted:
            columns = {at: _trimmed(cells) for at, cells in columns.items()}

        def text(record: int) -> str:
            return readable(source[offsets[starts[record]] : offsets[starts[record + 1]] - 1])

        bad_rows = [BadRow(first_line + int(starts[at]), "", reason, text(at)) for at, reason in bad]
        rows = Rows(
            self._dialect.heading, columns, first_line + starts[kept], lambda row: text(kept[row]), bad_rows
        )
        return rows, int(offsets[starts[-1]])

    def _plain(self, block: bytes, count: int) -> dict[int, pa.Array] | None:
        """The columns, if no line can be a comment, an empty row or the header again."""
        data = np.frombuffer(block, np.uint8)
        firsts = np.append(data[0], data[np.flatnonzero(data[:-1] == ord("\n")) + 1])
        header = self._dialect.header_line
        if np.isin(firsts, list(b"#% \t\n" + self._sign.encode())).any():
            return None
        if header and (firsts == header[0]).any() and header in block:
            return None
        try:
            columns = self._parsed(block)
        except pa.ArrowInvalid:
            return None
        return columns if all(len(cells) == count for cells in columns.values()) else None

    def _parsed(self, text: bytes) -> dict[int, pa.Array]:
        if not text:
            return dict.fromkeys(self._positions, pa.array([], pa.binary()))
        names = [str(at) for at in self._positions]
        table = csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(
                column_names=list(map(str, range(self._width))), use_threads=False, block_size=len(text) + 1
            ),
            csv.ParseOptions(delimiter=self._sign, newlines_in_values=True, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.binary()), include_columns=names),
        )
        return {at: cells.combine_chunks() for at, cells in zip(self._positions, table.columns, strict=False)}

    def _records(
        self, block: bytes, lines: pa.Array, last: bool
    ) -> tuple[pa.Array, np.ndarray, list[tuple[int, str]]]:
        """Joins the lines that a quoted cell spans. Also gives the records' first lines, and the refused."""
        offsets = line_offsets(block)
        is_start = np.ones(len(offsets), bool)
        unclosed, literal = [], []
        for line in np.flatnonzero(~matches(lines, rf"^(?:{self._record}$|[ \t]*[#%][ #%])")).tolist():
            if not is_start[line]:
                continue
            start, end = int(offsets[line]), int(offsets[line + 1])
            if match := self._whole_record.match(block, start, start + MAX_QUOTED_BYTES):
                is_start[line + 1 : line + match[0].count(b"\n")] = False
            elif not last and len(block) - start < MAX_QUOTED_BYTES and self._open.match(block, start):
                is_start[line + 1 :] = False
                break
            elif block.count(b'"', start, end) % 2:
                unclosed.append(line)
            else:
                literal.append(line)
        starts = np.flatnonzero(is_start)
        records = slices(block, offsets[starts])
        if literal:
            requoted = pa.array([self._requoted(lines[line].as_py()) for line in literal], pa.binary())
            records = pc.replace_with_mask(records, pa.array(np.isin(starts[:-1], literal)), requoted)
        reason = 'a quote opens a cell and none closes it; inside a quoted cell, write a quote as ""'
        return records, starts, [(int(at), reason) for at in np.searchsorted(starts, unclosed)]

    def _requoted(self, line: bytes) -> bytes:
        """In `"Red" Adair` the quotes are part of the text."""
        sign = self._sign.encode()
        cells = line.split() if self._sign == SPACES else line[:-1].split(sign)
        whole = re.compile(QUOTED.encode()).fullmatch
        return (
            sign.join(c if whole(c.strip()) else b'"%s"' % c.strip().replace(b'"', b'""') for c in cells)
            + b"\n"
        )

    def _tidied(
        self, records: pa.Array, quoted: bool, refused: list[int], lines: np.ndarray
    ) -> tuple[pa.Array, np.ndarray, list[tuple[int, str]]]:
        """The records that are rows, each with exactly the table's width; their numbers; and the misfits."""
        code, sign = self._code, self._sign.encode()
        skipped = matches(records, rf'^(?:[{code} \t]|"")*\n$')
        skipped[refused] = True
        if self._dialect.header_line:
            skipped |= mask(pc.equal(records, pa.scalar(self._dialect.header_line)))
        if quoted:
            records = self._unpadded(records)
        bare = records
        if quoted and matches(records, rf'(?:^|{code})"(?:[^"]|"")*{code}').any():
            bare = pc.replace_substring_regex(records, rf"(^|{code}){QUOTED}", rb"\1q")
        counts = pc.count_substring(bare, sign).to_numpy() + 1
        fits = counts == self._width
        if (~fits & ~skipped).any():
            # Empty cells at the end of a row mean nothing, and spreadsheets add them freely.
            records = pc.replace_substring_regex(records, rf"[{code} ]*\n$", b"")
            bare = pc.replace_substring_regex(bare, rf"[{code} ]*\n$", b"")
            filled = pc.count_substring(bare, sign).to_numpy() + 1
            fits = (filled <= self._width) & (counts >= self._least)
            tails = pc.binary_repeat(pa.scalar(sign), pa.array(np.maximum(self._width - filled, 0)))
            records = pc.binary_join_element_wise(records, tails, pa.scalar(b"\n"), pa.scalar(b""))
        if (marked := matches(records, r"^[ \t]*[#%]") & ~skipped).any():
            skipped |= self._comments(records, marked, fits, lines)
        others = "the header has" if self._dialect.heading.named else "the other rows have"
        wrong = []
        for at in np.flatnonzero(~fits & ~skipped).tolist():
            cells = "1 cell" if counts[at] == 1 else f"{counts[at]} cells"
            wrong.append((at, f"the row has {cells}, and {others} {self._least}"))
        kept = np.flatnonzero(fits & ~skipped)
        return records if len(kept) == len(records) else records.take(kept), kept, wrong

    def _comments(
        self, records: pa.Array, marked: np.ndarray, fits: np.ndarray, lines: np.ndarray
    ) -> np.ndarray:
        """Of the lines that start with # or %, those that are not rows such as `#tag,ann` or `#N/A,7`."""
        plain = matches(records, rf"^[ \t]*[#%](?:[ #%=-]|{self._code}*\n)")
        row_taken_out = matches(records, r"^[#%][0-9]") & (not self._dialect.text_first)
        comments = marked & (~fits | plain | row_taken_out)
        could_be_row = fits & (self._dialect.text_first and self._sign != SPACES)
        doubtful = comments & (~plain | could_be_row)
        if doubtful.any():
            self._notify(
                f"skipped line {lines[doubtful.argmax()]}, and any like it, as a comment; "
                "a row that starts with # or % needs its first cell in quotes"
            )
        return comments

    def _unpadded(self, records: pa.Array) -> pa.Array:
        """Drops the spaces around cells, and keeps those inside quotes."""
        code, pad = self._code, padding(self._sign)
        if self._sign == SPACES:
            spaced = pc.replace_substring_regex(records, rf"[ \t]*({QUOTED}|[^ \t\n]+)[ \t]*", rb"\1 ")
            return pc.replace_substring_regex(spaced, r" \n$", b"\n")
        cell = rf'(?:{QUOTED}|[^"{code} \t\n](?:[^{code}\n]*[^{code} \t\n])?)?'
        if matches(records, rf"^{cell}(?:{code}{cell})*\n$").all():
            return records
        return pc.replace_substring_regex(
            records, rf"{pad}({QUOTED}|[^{code}\n]*?){pad}({code}|\n)", rb"\1\2"
        )


def _single_spaced(block: bytes) -> bytes:
    """Arrow's regular expressions take several times as long."""
    data = np.frombuffer(block.replace(b"\t", b" "), np.uint8)
    space = data == ord(" ")
    after_gap = np.append(True, space[:-1] | (data[:-1] == ord("\n")))
    data = data[~(space & after_gap)]
    before_line_end = np.append(data[1:] == ord("\n"), True)
    return data[~((data == ord(" ")) & before_line_end)].tobytes()


def _trimmed(cells: pa.Array) -> pa.Array:
    text = joined(cells)
    if b" " not in text and b"\t" not in text:
        return cells
    return pc.ascii_trim(cells.view(pa.string()), " \t").view(pa.binary())
