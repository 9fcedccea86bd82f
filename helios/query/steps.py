"""Hands out a query's steps one at a time, and checks their arguments."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

from helios.errors import InvalidInput, shown, suggest
from helios.query.syntax import Step, Token, error_at, parse_steps
from helios.schema.durations import parse_duration

_FORMS = {
    "v": "V('Type') or V('Type', ID)",
    "outv": "outV('Edge')",
    "inv": "inV('Edge')",
    "bothv": "bothV('Edge')",
    "has": "has('field', test), with a test such as gt(100) or eq('text')",
    "last": "last('7d')",
    "sample": "sample(fan-out)",
    "ppr": "ppr(k, alpha=0.15, epsilon=1e-6)",
    "walks": "walks(n, length=10, time=None, p=1, q=1)",
    "by": "by('Strategy') or by('TimeDecay', '7d')",
    "alias": "alias('name')",
    "select": "select('name')",
    "values": "values",
}

Name = TypeVar("Name", bound=str)


class Steps:
    def __init__(self, text: str) -> None:
        self._text = text
        self.left = parse_steps(text)

    def is_next(self, name: str) -> bool:
        return bool(self.left) and self.left[0].name.value.lower() == name

    def take(self, *valid: str) -> Step:
        names = [name.lower() for name in valid]
        expected = "expected " + " or ".join(f".{_FORMS[name]}" for name in names)
        if not self.left:
            raise self.error_at_end(expected)
        step = self.left.pop(0)
        if step.name.value.lower() not in names:
            raise self.error(step.name, f"{expected}, found {shown(step.name.value)}")
        return step

    def end(self, after: str) -> None:
        if self.left:
            raise self.error(self.left[0].name, f"nothing can follow {after}")

    def arguments(self, step: Step, *kinds: str) -> list[Token]:
        for index, token in enumerate(step.arguments):
            if token.keyword or index >= len(kinds) or token.kind != kinds[index]:
                raise self.error(token.keyword or token, _expected(step))
        if len(step.arguments) < len(kinds):
            raise error_at(self._text, step.end, _expected(step))
        return step.arguments

    def parameters(self, step: Step, *names: str) -> dict[str, Token]:
        """Arguments by position or by keyword, as in Python. The first must be there."""
        given: dict[str, Token] = {}
        for index, token in enumerate(step.arguments):
            if token.keyword:
                name = self.known(token.keyword, "parameter", names)
            elif index < len(names) and not any(earlier.keyword for earlier in given.values()):
                name = names[index]
            else:
                raise self.error(token, _expected(step))
            if name in given:
                raise self.error(token.keyword or token, f"{name} is given twice")
            given[name] = token
        if names[0] not in given:
            raise error_at(self._text, step.end, _expected(step))
        return given

    def strategy(self, valid: Sequence[Name]) -> tuple[Name, int]:
        """Takes any `by`, and gives its strategy and half-life. The first valid one is the default."""
        if not self.is_next("by"):
            return valid[0], 0
        step = self.take("by")
        name = self.known_in_any_case(step.arguments[0], "strategy", valid) if step.arguments else valid[0]
        if name == "TimeDecay":
            return name, self.duration(self.arguments(step, "text", "text")[1])
        self.arguments(step, "text")
        return name, 0

    def duration(self, token: Token) -> int:
        try:
            return parse_duration(token.value)
        except InvalidInput as error:
            raise self.error(token, str(error)) from None

    def known_in_any_case(self, token: Token, what: str, valid: Sequence[Name]) -> Name:
        by_folded = {name.lower(): name for name in valid}
        return by_folded.get(token.value.lower()) or by_folded[self.known(token, what, valid)]

    def known(self, token: Token, what: str, valid: Iterable[Any]) -> str:
        if token.value not in valid:
            raise self.error(token, f"unknown {what} {shown(token.value)}; {suggest(token.value, valid)}")
        return token.value

    def error(self, token: Token, reason: str) -> InvalidInput:
        return error_at(self._text, token.position, reason)

    def error_at_end(self, reason: str) -> InvalidInput:
        return error_at(self._text, len(self._text.rstrip()), reason)


def _expected(step: Step) -> str:
    return f"expected {_FORMS[step.name.value.lower()]}"
