"""What the routes and status say of models."""

from collections.abc import Sequence
from typing import Any

from helios.cluster.graph_sets import Standing, why_no_set
from helios.cluster.presence import Heartbeat
from helios.schema.durations import duration_text
from helios.wire.catalog import Catalog, ModelVersion

NO_TOPIC_NOTE = "`publish` does nothing on a SQLite log: the topic of embeddings needs Kafka"


def describe_model(catalog: Catalog, name: str, alive: Sequence[Heartbeat], on_kafka: bool) -> dict[str, Any]:
    """It is the newest version that is described."""
    version = catalog.newest_models.get(name)
    described: dict[str, Any] = {
        "name": name,
        "state": model_state(catalog, name, alive),
        "kind": "embeddings" if version and not version.queries else "predict",
        "queries": list(dict.fromkeys((q for _, q in version.queries) if version else catalog.models[name])),
        "from_file": version.from_file if version else True,
        "sha256": version and version.digest,
        "bytes": version and version.size,
        "problems": model_problems(catalog, name, alive) + server_problems(name, alive),
        "notes": [NO_TOPIC_NOTE] if version and version.publish and not on_kafka else [],
    }
    if version and not version.queries:
        described |= {"window": duration_text(version.window_us), "publish": version.publish}
        answering = catalog.active_models.get(name, version).id  # which may be an older one
        described["outputs"] = next((b.outputs[answering] for b in alive if answering in b.outputs), None)
    return described


def model_state(catalog: Catalog, name: str, alive: Sequence[Heartbeat]) -> str:
    if any(refusals(version, alive) for version in catalog.model_versions if version.name == name):
        return "failed"
    if catalog.has_url(name) and server_problems(name, alive):
        return "failed"
    if name not in catalog.active_models and name not in catalog.models:
        return "building"
    newest = catalog.newest_models.get(name)
    return "rebuilding" if newest and not newest.active else "ready"


def model_problems(catalog: Catalog, name: str, alive: Sequence[Heartbeat]) -> list[str]:
    versions = [version for version in catalog.model_versions if version.name == name]
    if refused := [refusal for version in versions for refusal in refusals(version, alive)]:
        return refused
    if not (active := catalog.active_models.get(name)):
        return [] if name in catalog.models else [f"the model {name!r} is being built"]
    if active.queries:
        lacking = [beat.id for beat in alive if beat.role == "serving" and active.id not in beat.generations]
        return [f"{id} is loading the model {name!r}" for id in lacking]
    no_set = why_no_set([Standing.of(beat) for beat in alive if beat.role == "graph"], [active.id])
    return [f"{no_set}, so the model {name!r} cannot answer"] if no_set else []


def server_problems(name: str, alive: Sequence[Heartbeat]) -> list[str]:
    """These leave the graph ready, so that no start waits for an outside server."""
    return [f"{beat.id}: {beat.server_problems[name]}" for beat in alive if name in beat.server_problems]


def refusals(version: ModelVersion, beats: Sequence[Heartbeat]) -> list[str]:
    return [
        f"{beat.id} cannot run the model {version.name!r}: {beat.refused[version.id]}"
        for beat in beats
        if version.id in beat.refused
    ]
