"""The `helios-coordinator` command."""

from functools import partial
from typing import Any

import click

from coordinator.routes import coordinator_app
from coordinator.service import Coordinator
from helios.cluster.file_models import note_unpublished
from helios.cluster.presence import Presence
from helios.cluster.setup import apply_graph_file, refuse_second_coordinator
from helios.models.loading import check_upload, with_checked_embeddings
from helios.process.commands import run_command
from helios.process.options import checkpoint_option, replace_queries_option, role_options, shards_option
from helios.process.role import Role
from helios.web.metrics import expose, expose_each


@click.command()
@role_options(default_port=8070)
@shards_option
@replace_queries_option
@checkpoint_option
@click.option("--resume", is_flag=True, hidden=True)  # `helios serve` has already applied the graph file
def command(
    shards: int | None, replace_queries: bool, checkpoint_seconds: float, resume: bool, **options: Any
) -> None:
    """Keep the catalog of the graph in GRAPH, run barriers, and trigger checkpoints. Run one for each graph."""
    with Role("coordinator", default_id="coordinator", **options) as role:
        if resume:
            catalog = role.wait_for_catalog()
        else:
            refuse_second_coordinator(role.log, role.graph_file.schema.name)
            file = with_checked_embeddings(role.graph_file)
            catalog = apply_graph_file(role.log, file, shards, replace_queries, check_model=check_upload)
            del file  # which holds the models' files
            note_unpublished(catalog, role.on_kafka)
        coordinator = Coordinator(role.log, catalog, role.heartbeat, role.tokens, checkpoint_seconds)
        role.on_exit(coordinator.control.close)
        role.on_exit(coordinator.roster.close)
        role.on_exit(coordinator.trimming.close)
        _expose_metrics(coordinator)
        role.on_exit(Presence(role.log, coordinator.describe, coordinator.roster).leave)
        role.run(coordinator_app(coordinator, role.log, role.on_kafka), coordinator.turn)


def _expose_metrics(coordinator: Coordinator) -> None:
    def summary() -> Any:
        return coordinator.describe().summary

    expose("updates_total", "Updates sampled, in the whole graph", lambda: summary().updates)
    expose("rejected_total", "Records sent to the rejected topic", lambda: summary().rejected)
    expose("expired_total", "Updates that were past their ttl on arrival", lambda: summary().expired)
    expose(
        "sampling_lag_offsets",
        "Offsets that samplers have yet to commit",
        lambda: sum(summary().partition_lags),
    )
    expose(
        "fresh_at_seconds",
        "The time up to which every update shows in answers",
        lambda: summary().fresh_at_s or 0,
    )

    def of_sources(field: str) -> dict[str, float]:
        values = {name: getattr(source, field) for name, source in summary().sources.items()}
        return {name: value for name, value in values.items() if value is not None}

    for name, field, meaning in (
        ("source_lag_offsets", "lag", "Offsets of a source's topic that are yet to be read"),
        ("source_rejected_total", "rejected", "A source's records that were sent to the rejected topic"),
        ("source_lost_total", "lost", "Offsets of a source's topic that were gone before they were read"),
    ):
        expose_each(name, meaning, "source", partial(of_sources, field))


def main() -> None:
    run_command(command)


if __name__ == "__main__":
    main()
