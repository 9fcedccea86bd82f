"""The file of refused rows that `--skip-bad-rows` writes."""

import csv
import os
import re
from itertools import count
from pathlib import Path
from typing import IO, Any

from helios.errors import InvalidInput
from helios.files.options import FilePath
from helios.files.rows import BadRow
from helios.files.sources import REFUSED_SUFFIX, STDIN

# Where a spreadsheet could see a formula start, whichever delimiter it splits by. Plain numbers are safe.
_FORMULA = re.compile(r"""(^|[,;\t\n\r])(?=[\s"]*+(?:[=@]|[-+](?![0-9.]+(?:$|[,;\t]))))""")


def defused(text: str) -> str:
    return _FORMULA.sub(r"\1'", text)


class RefusedRows:
    """Made only when there is a row to put in it. Without a given path it never replaces a file."""

    def __init__(self, path: FilePath | None, inputs: list[str]) -> None:
        self._given = None if path is None else os.fspath(path)
        self._stem = "stdin" if inputs[0] == STDIN else Path(inputs[0]).name.partition(".")[0] or "rows"
        self._file: IO[str] | None = None
        self._writer: Any = None
        self.path: str | None = None
        if self._given is None:
            return
        if os.path.exists(self._given) and any(
            p != STDIN and os.path.samefile(p, self._given) for p in inputs
        ):
            raise InvalidInput(f"--refused-rows would overwrite {self._given}, which is being loaded")
        if not Path(self._given).parent.is_dir():
            raise InvalidInput(f"cannot write the refused rows to {self._given}: its folder does not exist")

    def add(self, name: str, row: BadRow) -> None:
        try:
            if self._file is None:
                self._file = self._created()
                self._writer = csv.writer(self._file, quoting=csv.QUOTE_NONNUMERIC)
                self._writer.writerow(["file", "line", "column", "reason", "row"])
            self._writer.writerow(
                [defused(name), row.line, *map(defused, (row.column, row.reason, row.text))]
            )
        except OSError as error:
            raise self._failure(error) from None

    def _created(self) -> IO[str]:
        numbers = count(2)
        self.path = self._given or self._stem + REFUSED_SUFFIX
        while not self._given and os.path.lexists(self.path):
            self.path = f"{self._stem}-{next(numbers)}{REFUSED_SUFFIX}"
        # With a byte-order mark, Excel reads it as UTF-8.
        return open(
            self.path, "w" if self._given else "x", encoding="utf-8-sig", errors="replace", newline=""
        )

    def _failure(self, error: OSError) -> InvalidInput:
        reason = f"cannot write the refused rows to {self.path}: {error.strerror}"
        return InvalidInput(f"{reason}; name another place with --refused-rows")

    def close(self) -> None:
        try:
            if self._file:
                self._file.close()
        except OSError as error:
            raise self._failure(error) from None
