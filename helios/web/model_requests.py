"""The keys of an install, as the parameters of its URL. Its body is the model's file."""

from collections.abc import Iterable, Mapping
from typing import Any

from helios.errors import InvalidInput, shown
from helios.graph_file import ModelKeys, parse_model_keys
from helios.schema.durations import duration_text
from helios.web.requests import flag

_ROLE = "queries."


def keys_in(parameters: Iterable[tuple[str, str]], queries: Iterable[str]) -> ModelKeys:
    given: dict[str, str] = {}
    for key, value in parameters:
        if key in given:
            raise InvalidInput(f"the parameter {shown(key)} is given twice")
        given[key] = value
    if "queries" in given:
        raise InvalidInput("give the query of each role as a parameter queries.ROLE")
    values: dict[str, Any] = {}
    for key, value in given.items():
        if key.startswith(_ROLE):
            values.setdefault("queries", {})[key.removeprefix(_ROLE)] = value
        elif key != "timeout_s":
            values[key] = flag(key, value) if key == "publish" else value
    return parse_model_keys(values, queries)


def parameters_of(keys: ModelKeys) -> Mapping[str, str]:
    if keys.queries:
        return {_ROLE + role if role else "query": query for role, query in keys.queries}
    return {"window": duration_text(keys.window_us), "publish": str(keys.publish).lower()}
