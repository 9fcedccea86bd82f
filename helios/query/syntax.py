"""Splits a query's text into steps and their arguments. It knows nothing of graphs."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from helios import limits
from helios.errors import InvalidInput, shown

_TOKEN = re.compile(
    r"""(?P<space>\s+|\#[^\n]*) | (?P<word>[A-Za-z_][A-Za-z0-9_]*)
      | (?P<number>-?(?:[0-9]+(?:\.[0-9]+)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<text>'[^'\n]*'|"[^"\n]*") | (?P<mark>[.,()=])""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Token:
    kind: str  # word, number, text, call, end, or the mark itself
    value: str
    position: int
    keyword: "Token | None" = None
    """For an argument that was given as `keyword=value`."""
    arguments: tuple["Token", ...] = ()
    """For an argument that is a call, such as `gt(1)`."""


@dataclass(frozen=True)
class Step:
    name: Token
    arguments: list[Token]
    end: int
    """The position of the closing bracket, where a missing argument would stand."""


def error_at(query: str, position: int, reason: str) -> InvalidInput:
    """An error that shows the query's line with a caret under the place."""
    line_start = query.rfind("\n", 0, position) + 1
    column = position - line_start
    place = f"column {column + 1}"
    if "\n" in query.strip("\n"):
        place = f"line {query.count(chr(10), 0, position) + 1}, {place}"
    left = max(0, column - 70)
    excerpt = query[line_start:].split("\n")[0][left : column + 30]
    excerpt = "".join(character if character.isprintable() else " " for character in excerpt)
    return InvalidInput(f"{place}: {reason}\n  {excerpt}\n  {' ' * (column - left)}^")


def parse_steps(query: str) -> list[Step]:
    """The steps of `g.a(x).b(y, z).c`, without the `g`."""
    if len(query) > limits.MAX_QUERY_CHARACTERS:
        raise InvalidInput(f"a query can have up to {limits.MAX_QUERY_CHARACTERS} characters")
    tokens = list(_tokens(query))[::-1]

    def take(kinds: tuple[str, ...], expected: str) -> Token:
        token = tokens.pop()
        if token.kind not in kinds:
            found = "the end" if token.kind == "end" else shown(token.value)
            raise error_at(query, token.position, f"expected {expected}, found {found}")
        return token

    def bracketed(may_call: bool) -> tuple[list[Token], Token]:
        """The arguments from the opening bracket on, and the closing bracket."""
        arguments, last = [], tokens.pop()
        if tokens[-1].kind == ")":
            last = tokens.pop()
        while last.kind != ")":
            argument = take(("word", "number", "text"), "an argument")
            if argument.kind == "word" and tokens[-1].kind == "=":
                tokens.pop()
                argument = replace(take(("word", "number", "text"), "a value"), keyword=argument)
            elif argument.kind == "word" and tokens[-1].kind == "(" and may_call:
                argument = replace(argument, kind="call", arguments=tuple(bracketed(may_call=False)[0]))
            arguments.append(argument)
            last = take((",", ")"), "',' or ')'")
        return arguments, last

    if tokens[-1].kind == "word" and tokens[-1].value.lower() == "g":
        tokens.pop()
        take((".",), "'.V(...)'")
    steps: list[Step] = []
    while True:
        name = take(("word",), "a step, such as outV('Edge')" if steps else "g.V('Type')")
        arguments, last = bracketed(may_call=True) if tokens[-1].kind == "(" else ([], name)
        steps.append(Step(name, arguments, last.position))
        if take((".", "end"), "'.' and another step").kind == "end":
            return steps


def _tokens(query: str) -> Iterator[Token]:
    position = 0
    while position < len(query):
        match = _TOKEN.match(query, position)
        if not match:
            unclosed = query[position] in "'\""
            reason = f"unexpected {query[position]!r}; steps look like .outV('Edge'), with straight quotes"
            raise error_at(query, position, "this quote is never closed" if unclosed else reason)
        kind, value = str(match.lastgroup), match[0]
        if kind != "space":
            yield Token(value if kind == "mark" else kind, value[1:-1] if kind == "text" else value, position)
        position = match.end()
    yield Token("end", "", len(query.rstrip()))
