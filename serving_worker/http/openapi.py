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


def _answer(description: str) -> dict[str, Any]:
    return {"responses": {"200": {"description": description, "content": {"application/msgpack": {}}}}}


_TEXTS = {"type": "array", "items": {"type": "string"}}
_TIME = {"anyOf": [{"type": "number"}, {"type": "string"}]}
_SALT = {"type": "integer", "format": "int64"}
_SEED = _parameter("seed", _TEXTS, "A vertex's ID", True)
_STRING_IDS = _parameter("ids", {"enum": ["string"]}, "Give int IDs as decimal text")
_ANSWER_OPTIONS = [
    _parameter(
        "disjoint", {"type": "boolean"}, "Give each seed its own copy of its vertices, as ppr always does"
    ),
    _STRING_IDS,
]
_ANSWER = _answer(
    "The sample. Each vertex type and each hop has `features`, in which a category is its number, and `present`. "
    "For a ppr query, each vertex type has `score` too"
)
_WALKS = _answer("The walks: `offsets`, `types`, and for each visit `id`, `type` and `time_us`")
_TIMEOUT = _parameter("timeout_s", {"type": "number", "default": 300}, "How long to wait before giving 503")
_RECORD = _object(
    [],
    edge={"type": "string"},
    vertex={"type": "string"},
    src=_ID,
    dst=_ID,
    id=_ID,
    time=_TIME,
    weight={"type": "number"},
    features=_OBJECT | {"description": "Each by name: a number, an array of numbers, or text for a category"},
    delete={"type": "boolean"},
)

WAITS = {"parameters": [_TIMEOUT]}
GET_SAMPLE = _ANSWER | {"parameters": [_SEED, *_ANSWER_OPTIONS]}
POST_SAMPLE = (
    _ANSWER | {"parameters": _ANSWER_OPTIONS} | _body(_object(["seeds"], seeds=_SEEDS), {"seeds": [42, 43]})
)
GET_WALKS = _WALKS | {
    "parameters": [
        _SEED,
        _parameter("start", _TEXTS, "The time of an edge before the first: one, or one for each seed"),
        _parameter("salt", _SALT, "Draws other walks than the graph's salt does"),
        _STRING_IDS,
    ]
}
_STARTS = {"anyOf": [_TIME, {"type": "array", "items": _TIME}]}
POST_WALKS = (
    _WALKS
    | {"parameters": [_STRING_IDS]}
    | _body(_object(["seeds"], seeds=_SEEDS, start=_STARTS, salt=_SALT), {"seeds": [42, 43]})
)
_EMBEDDINGS = _answer("`vertex`, and for each ID `id`, a row of `values`, and `present`")
_VERTEX = _parameter("vertex", {"type": "string"}, "The IDs' type, if several types have outputs")
GET_EMBEDDINGS = _EMBEDDINGS | {
    "parameters": [_parameter("id", _TEXTS, "A vertex's ID", True), _VERTEX, _STRING_IDS]
}
POST_EMBEDDINGS = (
    _EMBEDDINGS
    | {"parameters": [_STRING_IDS]}
    | _body(_object(["ids"], ids=_SEEDS, vertex={"type": ["string", "null"]}), {"ids": [42, 43]})
)
CHANGES = {
    "parameters": [
        _parameter(
            "above", {"type": "number"}, "Only rows whose greatest value is above this, or was until now"
        ),
        _STRING_IDS,
        _parameter("Last-Event-ID", {"type": "string"}, "Send the current rows first") | {"in": "header"},
    ],
    "responses": {
        "200": {
            "description": "Each event's data is like the answer to a lookup. An `error` event ends the stream",
            "content": {"text/event-stream": {}},
        }
    },
}
UPDATES = _body({"type": "array", "items": _RECORD}, [{"edge": "Click", "src": "u42", "dst": 7}]) | {
    "parameters": [_parameter("wait", {"type": "boolean"}, "Answer once the updates are visible"), _TIMEOUT]
}
INSTALL = WAITS | _body(
    _object(["query"], query={"type": "string"}), {"query": "g.V('User').outV('Click').sample(10)"}
)
INSTALL_MODEL = {
    "parameters": [
        _parameter(
            "query",
            {"type": "string"},
            "For a model of samples. For pairs, give `queries.ROLE` for each role",
        ),
        _parameter(
            "window", {"type": "string"}, "For a model of the whole graph: how long changes are gathered"
        ),
        _parameter(
            "publish",
            {"type": "boolean"},
            "For a model of the whole graph: keep a Kafka topic of its outputs",
        ),
        _TIMEOUT,
    ],
    "requestBody": {
        "required": True,
        "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}},
    },
}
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
