"""Every exception that Helios raises. Each carries the HTTP status that stands for it."""

import json
import reprlib
from collections.abc import Iterable
from difflib import get_close_matches
from functools import lru_cache


class HeliosError(Exception):
    """The base class of every Helios error. Its text says what was wrong and where.

    Example:
        try:
            client.sample("recommend", ["u1"])
        except helios.HeliosError as error:
            print(error.status, error)

    Attributes:
        status: The HTTP status that stands for the error.
    """

    status = 500


class InvalidInput(HeliosError):
    """A graph file, query, update, seed or option cannot be used, or is past a limit.

    For a bad value, the text names the column and the row, as in `dst[3]`. Nothing was changed, except that
    a load keeps the rows before the bad one.
    """

    status = 400


class BadValue(InvalidInput):
    """One value of a column cannot be used. Callers that know where the row came from reword it."""

    def __init__(self, column: str, row: int, reason: str, later: Iterable[tuple[int, str]] = ()) -> None:
        super().__init__(f"{column}[{row}]: {reason}")
        self.column, self.row, self.reason = column, row, reason
        self.later = later
        """Later rows that fail the same check, with their reasons. They are worked out as they are read."""

    def __reduce__(self) -> tuple[type, tuple[str, int, str]]:
        return type(self), (self.column, self.row, self.reason)


class Unauthorized(HeliosError):
    """The bearer token is missing or unknown."""

    status = 401


class Forbidden(HeliosError):
    """The token, Origin or Host does not allow this request."""

    status = 403


class NotFound(HeliosError):
    """No query, model, graph or route has this name."""

    status = 404


class Conflict(HeliosError):
    """The request is valid, but what is stored or running does not allow it.

    An example is removing a query that a served model uses.
    """

    status = 409


class TooLarge(InvalidInput):
    """The request is past a documented limit."""

    status = 413


class Unavailable(HeliosError):
    """A worker or the log is out of reach or overloaded, or a wait timed out.

    The call is safe to repeat. When you repeat a write, give its updates the same times.
    """

    status = 503


class Overloaded(Unavailable):
    """A bounded queue is full. Send the request again after a pause."""

    status = 429


class CorruptData(InvalidInput):
    """Bytes that should hold one of Helios's own formats do not."""


class NewerFormat(HeliosError):
    """Stored data was written by a later release of Helios."""

    status = 409

    def __init__(self, what: str, found: int, known: int) -> None:
        super().__init__(
            f"{what} has format version {found}, and this release reads up to {known}; upgrade Helios"
        )


class MissingExtra(HeliosError, ImportError):
    """An optional dependency is not installed."""

    def __init__(self, what: str, extra: str) -> None:
        super().__init__(
            f"{what} needs packages that are not installed; in the Helios checkout, run pip install '.[{extra}]'"
        )


def error_of(status: int, detail: str) -> HeliosError:
    """The error that an HTTP reply stands for."""
    kinds = (InvalidInput, Unauthorized, Forbidden, NotFound, Conflict, TooLarge, Overloaded, Unavailable)
    by_status: dict[int, type[HeliosError]] = {kind.status: kind for kind in kinds}
    return by_status.get(status, Unavailable if status in (502, 504) else HeliosError)(detail)


def detail_of(url: str, status: int, body: bytes) -> str:
    """The cause that a problem document names."""
    try:
        return str(json.loads(body)["detail"])
    except (ValueError, LookupError, TypeError):
        return f"{url} answered {status}, and not as Helios does"


def suggest(name: str, valid: Iterable[str]) -> str:
    """The end of an error message about an unknown name: the nearest valid one, or all of them."""
    return _suggestion(name[:100], tuple(valid))


@lru_cache(256)  # a stream repeats its mistakes, and matching is slow
def _suggestion(name: str, names: tuple[str, ...]) -> str:
    by_folded = {candidate.casefold(): candidate for candidate in names}
    nearest = get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return f"did you mean {by_folded[nearest[0]]!r}?"
    return f"expected one of: {', '.join(names)}" if names else "there are none"


def shown(value: object) -> str:
    """A value as an error message quotes it: never long, whatever was sent."""
    if isinstance(value, int):
        return "a huge number" if value.bit_length() > 190 else repr(value)
    if isinstance(value, list | tuple | dict):
        text = reprlib.repr(value)  # plain repr overflows the stack on deep nesting
    else:
        text = repr(value[:80] if isinstance(value, str | bytes) else value)
    return text if len(text) <= 60 else text[:57] + "..."
