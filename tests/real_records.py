"""The real data as update records for the oracle, read with the standard library and not with the product."""

import csv
import gzip
from datetime import UTC, datetime, timedelta

from tests.real_data import data_file


def rows(path, delimiter, header=True):
    with (gzip.open if path.endswith(".gz") else open)(
        data_file(path), "rt", encoding="utf-8", newline=""
    ) as file:
        quoting = csv.QUOTE_NONE if delimiter == "|" else csv.QUOTE_MINIMAL
        return list(csv.reader(file, delimiter=delimiter, quoting=quoting))[header:]


def _edge(name, src, dst, time_us, **rest):
    return {"edge": name, "src": int(src), "dst": int(dst), "time_us": time_us} | rest


def _vertex(name, id, time_us, **features):
    return {"vertex": name, "id": int(id), "time_us": time_us, "features": features}


def _date_us(text):
    return (datetime.fromisoformat(text).replace(tzinfo=UTC) - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(
        microseconds=1
    )
