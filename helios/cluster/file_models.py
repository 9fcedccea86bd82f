"""Brings the catalog's models in line with the graph file's."""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path

import msgspec

from helios import limits
from helios.cluster import changes
from helios.cluster.model_files import StoredFile, digest_of, read_model_file, whole_copy, write_model_file
from helios.cluster.model_status import NO_TOPIC_NOTE
from helios.errors import Conflict, CorruptData, HeliosError, InvalidInput, MissingExtra, TooLarge
from helios.graph_file import GraphFile, ModelEntry, ModelKeys
from helios.log.interface import Log
from helios.wire.catalog import URL_MARK, Catalog

CheckModel = Callable[[str, bytes, ModelKeys, Catalog], None]
_logger = logging.getLogger("helios.catalog")


def with_models_of(log: Log, catalog: Catalog, file: GraphFile) -> Catalog:
    """Writes the files of new whole-graph models to the log. The caller has checked what is in them."""

    def store(name: str) -> StoredFile:
        content = _content(file.models[name])
        return whole_copy(log, catalog.model_versions, digest_of(content)) or write_model_file(log, content)

    marks = {name: _mark(entry) for name, entry in file.models.items()}
    edited = changes.with_file_models(catalog, file, marks, store)
    for name in file.models:
        version = edited.newest_models.get(name)
        if not (version.from_file if version else name in edited.models):
            _logger.warning(
                "the model %r was %s on the running graph, and stays so until its file or its keys change",
                *(name, "replaced" if version else "removed"),
            )
    return edited


def check_against_schema(log: Log, catalog: Catalog, check: CheckModel) -> None:
    """A new feature can take the name under which a model of samples gets another."""
    for version in catalog.model_versions:
        if version.queries:
            try:
                content = read_model_file(log, version)
            except CorruptData:  # its workers say so, and the graph must start for it to be installed again
                continue
            try:
                check(version.name, content, ModelKeys(version.queries), catalog)
            except MissingExtra:
                raise
            except HeliosError as error:
                raise Conflict(
                    f"with this graph file, {error}. Undo the edit, and first run `helios model remove {version.name}`"
                ) from None


def note_unpublished(catalog: Catalog, on_kafka: bool) -> None:
    for name, version in catalog.newest_models.items():
        if version.publish and not on_kafka:
            _logger.warning("the model %r: %s", name, NO_TOPIC_NOTE)


def read_model(path: Path) -> bytes:
    """A file that is to go through the log."""
    try:
        with path.open("rb") as file:
            check_model_size(path.stat().st_size)
            content = file.read(limits.MAX_MODEL_BYTES + 1)  # a pipe has no size
    except OSError as error:
        raise InvalidInput(f"cannot read the model's file {path}: {error.strerror}") from None
    check_model_size(len(content))
    return content


def check_model_size(size: int) -> None:
    if size > limits.MAX_MODEL_BYTES:
        raise TooLarge(f"a model's file can have up to {limits.MAX_MODEL_BYTES >> 20} MiB")


def _content(entry: ModelEntry) -> bytes:
    return entry.content or read_model(entry.path)


def _mark(entry: ModelEntry) -> str:
    if not entry.queries:
        digest = digest_of(_content(entry))
    else:
        try:
            with entry.path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError:  # only serving workers need to have it
            digest = entry.path.name
    roles = sorted((role or "", query) for role, query in entry.queries.items())
    mark = digest_of(msgspec.json.encode([digest, roles, entry.window_us, entry.publish]))
    return URL_MARK + mark if entry.url else mark
