"""What the clients can do, each written once for both of them."""

import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

import numpy as np
import orjson

from helios import keys
from helios.client.calls import Call, Connection
from helios.cluster.file_models import read_model
from helios.errors import BadValue, InvalidInput, NotFound, TooLarge, Unavailable, shown
from helios.files.options import FilePath, LoadOptions, LoadProgress, LoadResult
from helios.graph_file import check_name, parse_model_keys
from helios.limits import MAX_ID_BYTES, MAX_SEEDS
from helios.outputs import Embeddings
from helios.outputs import from_msgpack as embeddings_from_msgpack
from helios.sample import Sample, from_msgpack
from helios.schema.model import TimeUnit
from helios.updates.batches import Batch, split
from helios.updates.columns import as_values, checked_salt, id_column, is_scalar
from helios.updates.times import UNIT_NS, time_column, time_text
from helios.updates.writer import Batches
from helios.walks import Walks
from helios.walks import from_msgpack as walks_from_msgpack
from helios.web.embedding_requests import check_count
from helios.web.model_requests import parameters_of
from helios.wire.catalog import Catalog, Generation
from helios.wire.envelope import encode

_REQUEST_BYTES = 16 << 20
_SEEDS_IN_A_URL, _INTS_IN_A_URL = 8, 128
_TRAVERSAL_S = 300.0  # as long as a serving worker waits for a graph worker
_UPLOAD_S = 600.0
LONG_WAIT_S = 300.0


@dataclass(frozen=True, eq=False)
class Prediction:
    """A served model's results, from `Client.predict`.

    Example:
        scores = client.predict("ranker", ["u1", "u2"]).outputs["output"]

    Attributes:
        outputs: Each output by name, with one row for each seed. A single tensor is called "output".
        pending: For each seed, how many rows of its sample had not arrived. It is 0 unless you passed
            `allow_pending`.
    """

    outputs: dict[str, np.ndarray]
    pending: np.ndarray


def sample(connection: Connection, query: str, seeds: Any, disjoint: bool) -> Call[Sample]:
    catalog, generation = yield from _installed(connection, query)
    ids = _seed_ids(catalog, generation, seeds)
    answer = yield from _ask(connection, generation, "sample", ids, {"disjoint": True} if disjoint else {})
    return from_msgpack(answer, catalog.schema.undirected)


def walks(connection: Connection, query: str, seeds: Any, start: Any, salt: Any) -> Call[Walks]:
    catalog, generation = yield from _installed(connection, query)
    ids = _seed_ids(catalog, generation, seeds)
    options: dict[str, Any] = {} if salt is None else {"salt": checked_salt(salt)}
    if start is not None:
        count, unit = 1 if is_scalar(start) else len(ids), catalog.schema.time_unit
        times = _exact_times(time_column(start, count, unit, None, column="start"), unit)
        options["start"] = times[0] if is_scalar(start) else times
    return walks_from_msgpack((yield from _ask(connection, generation, "walks", ids, options)))


def predict(
    connection: Connection,
    model: str,
    seeds: Any,
    inputs: Mapping[str, Any] | None,
    timeout_ms: float,
    allow_pending: bool,
) -> Call[Prediction]:
    def listed(values: Any, name: str) -> list[Any]:
        values = as_values([values] if is_scalar(values) else values, name)
        return values.tolist() if isinstance(values, np.ndarray) else values

    request = {
        "seeds": {r: listed(s, "seeds") for r, s in seeds.items()}
        if isinstance(seeds, Mapping)
        else listed(seeds, "seeds"),
        "inputs": {name: listed(values, f"inputs.{name}") for name, values in (inputs or {}).items()},
        "timeout_ms": timeout_ms,
        "allow_pending": allow_pending,
    }
    try:
        body = orjson.dumps(request, option=orjson.OPT_SERIALIZE_NUMPY)
    except TypeError as error:
        raise InvalidInput(f"the seeds and inputs must be IDs and numbers: {error}") from None
    catalog = yield from connection.catalog()
    target = f"{model_path(model)}/predict"
    used = [each for each in catalog.generations if each.query in catalog.queries_of(model)]
    work_s = _TRAVERSAL_S * any(each.plan.traversal for each in used)
    answer = orjson.loads((yield from connection.send("POST", target, body, retry_503=False, work_s=work_s)))
    outputs = {name: np.array(rows) for name, rows in answer["outputs"].items()}
    return Prediction(outputs, np.array(answer["pending"], np.int64))


def embeddings(connection: Connection, model: str, ids: Any, vertex: str | None) -> Call[Embeddings]:
    """Only graph workers know the model's vertex types, so it is they who check the IDs."""
    target, body = f"/v1/models/{check_name(model, 'model')}/embeddings", None
    values = as_values([ids] if is_scalar(ids) else ids, "ids")
    check_count(len(values))
    values = values.tolist() if isinstance(values, np.ndarray) else values
    if not (vertex is None or isinstance(vertex, str)):
        raise InvalidInput(f"vertex must be the name of a vertex type, not {shown(vertex)}")
    try:
        if texts := _ids_for_a_url(values):
            target += f"?id={'&id='.join(texts)}" + (
                "" if vertex is None else f"&vertex={quote(vertex, safe='')}"
            )
        else:
            body = orjson.dumps({"ids": values, "vertex": vertex}, option=orjson.OPT_SERIALIZE_NUMPY)
    except (TypeError, UnicodeError) as error:
        raise InvalidInput(f"ids must be 64-bit whole numbers or text: {error}") from None
    method, shard = "POST" if body else "GET", any_shard((yield from connection.catalog()))
    answer = yield from connection.send(method, target, body, shard=shard, quick=len(values) < 1000)
    return embeddings_from_msgpack(answer)


def any_shard(catalog: Catalog) -> int:
    """For a request that every serving worker only passes on."""
    return random.randrange(catalog.shards) if catalog.shards > 1 else 0


def write(connection: Connection, batches: Batches) -> Call[int]:
    try:
        built = list(batches((yield from connection.catalog()).schema))
    except InvalidInput as error:
        if isinstance(error, BadValue):
            raise
        built = list(
            batches((yield from connection.catalog(fresh=True)).schema)
        )  # a type may have been added
    yield from _send_batches(connection, built)
    return sum(map(len, built))


def load(
    connection: Connection,
    paths: FilePath | list[str],
    options: LoadOptions,
    on_progress: Callable[[LoadProgress], None] | None = None,
) -> Call[LoadResult]:
    from helios.files.load import Load

    reading = Load(paths, (yield from connection.catalog(fresh=True)).schema, options, on_progress)
    yield from _send_batches(connection, reading)
    yield from barrier(connection, 12 * LONG_WAIT_S)
    return reading.result


def barrier(connection: Connection, timeout_s: float) -> Call[None]:
    yield from admin(connection, "POST", "/v1/barrier", None, timeout_s)


def admin(
    connection: Connection, method: str, path: str, body: Any = None, timeout_s: float | None = None
) -> Call[Any]:
    yield from connection.catalog()
    # The server gives up a little sooner than we do, so that its reason is the one reported.
    target, wait_s = (f"{path}?timeout_s={timeout_s:f}", timeout_s + 1) if timeout_s else (path, None)
    return orjson.loads(
        (yield from connection.send(method, target, body and orjson.dumps(body), timeout_s=wait_s))
    )


def install_model(
    connection: Connection, name: str, path: FilePath, keys: Mapping[str, Any], timeout_s: float
) -> Call[dict[str, Any]]:
    if not isinstance(path, str | PathLike):
        raise InvalidInput(f"path must name the file of an exported model, not be a {type(path).__name__}")
    target, catalog = model_path(name), (yield from connection.catalog(fresh=True))
    given = {key: dict(value) if isinstance(value, Mapping) else value for key, value in keys.items()}
    checked = parse_model_keys(
        {key: value for key, value in given.items() if value is not None}, catalog.newest
    )
    content = yield map(read_model, [Path(path)])
    assert isinstance(content, bytes)
    target += "?" + urlencode({**parameters_of(checked), "timeout_s": f"{timeout_s:f}"})
    # The server's wait begins only once the file has arrived and has been checked.
    # `work_s` covers that. With a later deadline of our own, its timeout would be tried again in full.
    answer = yield from connection.send("PUT", target, content, timeout_s=timeout_s or 1, work_s=_UPLOAD_S)
    return orjson.loads(answer)


def model_path(name: str) -> str:
    return f"/v1/models/{check_name(name, 'model')}"


def query_path(name: str) -> str:
    return f"/v1/queries/{check_name(name, 'query')}"


def _installed(connection: Connection, query: str) -> Call[tuple[Catalog, Generation]]:
    catalog = yield from connection.catalog()
    try:
        return catalog, catalog.query(query)
    except (NotFound, Unavailable):
        catalog = yield from connection.catalog(fresh=True)
        return catalog, catalog.active.get(query) or catalog.installed(query)


def _seed_ids(catalog: Catalog, generation: Generation, seeds: Any) -> np.ndarray:
    kind = catalog.schema.vertices[generation.plan.seed_type].id
    ids = id_column([seeds] if is_scalar(seeds) else seeds, kind, "seeds")
    if len(ids) > MAX_SEEDS:
        raise TooLarge(f"a request can have up to {MAX_SEEDS:,} seeds; send them in parts")
    return ids


def _ids_for_a_url(ids: list[Any]) -> list[str]:
    """Workers answer a GET sooner than a POST. It is empty for IDs that are many, long or of doubtful types."""
    types = set(map(type, ids)) if len(ids) <= _INTS_IN_A_URL else set()
    if types == {int} and max(max(ids), -min(ids)) < 2**63:
        return list(map(str, ids))
    if types == {str} and len(ids) <= _SEEDS_IN_A_URL and max(map(len, ids)) <= MAX_ID_BYTES:
        return [quote(id, safe="") for id in ids]
    return []


def _exact_times(times_us: np.ndarray, unit: TimeUnit) -> list[Any]:
    """Whole numbers in the graph's unit where there are such, and else text. A float could round."""
    unit_us = UNIT_NS[unit] // 1000
    if unit_us and not (times_us % unit_us).any():
        return (times_us // unit_us).tolist()
    return list(map(time_text, times_us.tolist()))


def _ask(
    connection: Connection, generation: Generation, route: str, ids: np.ndarray, options: dict[str, Any]
) -> Call[bytes]:
    values, text = ids.tolist(), ids.dtype.kind == "S"
    shard = 0
    if generation.shards > 1 and values:  # the first seed's shard fetches the others' rows
        shard = keys.shard_of(keys.text_key(values[0]) if text else values[0], generation.shards)
    target, body = f"/v1/queries/{generation.query}/{route}", None
    if 0 < len(values) <= _SEEDS_IN_A_URL:
        parameters = [urlencode(options, doseq=True)] if options else []
        parameters += [f"seed={quote(value, safe='') if text else value}" for value in values]
        target += f"?{'&'.join(parameters)}"
    else:
        body = orjson.dumps({"seeds": [value.decode() for value in values] if text else values, **options})
    method = "POST" if body else "GET"
    if generation.plan.traversal:
        return connection.send(method, target, body, shard=shard, quick=True, work_s=_TRAVERSAL_S)
    return connection.send(method, target, body, shard=shard, quick=len(values) < 100)


def _send_batches(connection: Connection, batches: Iterable[Batch]) -> Call[None]:
    parts = chain.from_iterable(split(batch, _REQUEST_BYTES) for batch in batches)
    bodies: Iterator[bytes] = (encode([part]) for part in parts)
    while body := (yield bodies):
        assert isinstance(body, bytes)
        yield from connection.send("POST", "/v1/updates", body)
