"""What the OpenAPI document says of routes whose handlers read their own requests."""

from typing import Any

from helios import limits

_ID = {"anyOf": [{"type": "integer"}, {"type": "string"}]}
_SEEDS = {"type": "array", "items": _ID, "maxItems": limits.MAX_SEEDS}
_OBJECT = {"type": "object"}

PROBLEMS: dict[int | str, dict[str, Any]] = {
    code: {
        "description": "A problem document, whose `detail` names the cause",
        "content": {"application/problem+json": {}},
    }
    for code in ("4XX", 503)
}


def _parameter(name: str, schema: dict[str, Any], description: str, required: bool = False) -> dict[str, Any]:
    return {"name": name, "in": "query", "schema": schema, "description": description, "required": required}


def _object(required: list[str], **properties: Any) -> dict[str, Any]:
    return {"type": "object", "required": required, "properties": properties, "additionalProperties": False}


def _body(schema: dict[str, Any], example: Any) -> dict[str, Any]:
    return {
        "requestBody": {
            "required": True,
            "content": {"application/json": {"schema": schema, "example": example}},
        }
    }


_ANSWER_OPTIONS = [
    _parameter("disjoint", {"type": "boolean"}, "Give each seed its own copy of its vertices"),
    _parameter("ids", {"enum": ["string"]}, "Give int IDs as decimal text"),
]
_ANSWER = {"responses": {"200": {"description": "The sample", "content": {"application/msgpack": {}}}}}
_TIMEOUT = _parameter("timeout_s", {"type": "number", "default": 300}, "How long to wait before giving 503")
_RECORD = _object(
    [],
    edge={"type": "string"},
    vertex={"type": "string"},
    src=_ID,
    dst=_ID,
    id=_ID,
    time={"anyOf": [{"type": "number"}, {"type": "string"}]},
    weight={"type": "number"},
    features=_OBJECT,
    delete={"type": "boolean"},
)

WAITS = {"parameters": [_TIMEOUT]}
GET_SAMPLE = _ANSWER | {
    "parameters": [
        _parameter("seed", {"type": "array", "items": {"type": "string"}}, "A vertex's ID", True),
        *_ANSWER_OPTIONS,
    ]
}
POST_SAMPLE = (
    _ANSWER | {"parameters": _ANSWER_OPTIONS} | _body(_object(["seeds"], seeds=_SEEDS), {"seeds": [42, 43]})
)
UPDATES = _body({"type": "array", "items": _RECORD}, [{"edge": "Click", "src": "u42", "dst": 7}]) | {
    "parameters": [_parameter("wait", {"type": "boolean"}, "Answer once the updates are visible"), _TIMEOUT]
}
INSTALL = WAITS | _body(
    _object(["query"], query={"type": "string"}), {"query": "g.V('User').outV('Click').sample(10)"}
)
SHARDS = WAITS | _body(_object(["shards"], shards={"type": "integer", "minimum": 1}), {"shards": 2})
PREDICT = _body(
    _object(
        ["seeds"],
        seeds={"anyOf": [_SEEDS, {"type": "object", "additionalProperties": _SEEDS}]},
        inputs=_OBJECT,
        timeout_ms={"type": "number", "default": 1000},
        allow_pending={"type": "boolean"},
    ),
    {"seeds": ["u42"]},
)
