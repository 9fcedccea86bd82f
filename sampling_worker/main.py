"""The `helios-sampling-worker` command."""

import time
from typing import Any

import click
from starlette.applications import Starlette

from helios.clock import CLOCK
from helios.cluster.presence import Heartbeat, Presence
from helios.process.commands import run_command
from helios.process.compiling import jobs
from helios.process.options import role_options
from helios.process.role import Role
from helios.process.scheduling import make_way
from helios.sources.reading import check_formats
from helios.web.metrics import Durations, expose
from helios.web.probes import probe_routes
from helios.web.problems import EXCEPTION_HANDLERS
from sampling_worker.worker import SamplingWorker

_IDLE_WAIT_S = 0.1


class _Process:
    def __init__(self, role: Role, partitions: int) -> None:
        self._role = role
        self.worker = SamplingWorker(
            role.log, role.id, partitions, CLOCK.now_us, registries=role.graph_file.registries
        )
        self._commits, self._written_bytes = Durations(), 0
        expose("commit_seconds", "The time to commit a step", self._commits)
        expose("published_bytes_total", "Bytes written to the log", lambda: self._written_bytes)
        expose("partitions", "Partitions being sampled here", lambda: len(self.worker.live))
        expose("state_bytes", "Memory in this worker's tables", lambda: self.worker.state_bytes)

    def turn(self) -> None:
        if step := self.worker.prepare(_IDLE_WAIT_S):
            started_s = time.perf_counter()
            if self.worker.commit(step):
                self._commits.observe(time.perf_counter() - started_s)
                self._written_bytes += sum(len(value) for _, value in step.outputs)

    def why_not_ready(self) -> str | None:
        waiting = sorted(self.worker.terms.keys() - self.worker.live)
        return "; ".join(self.worker.stalled.values()) or (
            f"recovering partitions {waiting}" if waiting else None
        )

    def describe(self) -> Heartbeat:
        beat = self._role.heartbeat()
        beat.partitions, beat.ready = sorted(self.worker.live), self.why_not_ready() is None
        beat.problems += list(self.worker.stalled.values())
        beat.problems += [f"{beat.id}: {problem}" for problem in self.worker.standstills.problems]
        beat.source_problems = self.worker.feeds.problems
        beat.numbers = {"state_bytes": self.worker.state_bytes, "steps": sum(self._commits.counts)}
        return beat


def sampling_app(process: _Process) -> Starlette:
    return Starlette(routes=probe_routes(process.why_not_ready), exception_handlers=EXCEPTION_HANDLERS)


@click.command()
@role_options(default_port=0)
def command(**options: Any) -> None:
    """Sample a share of the partitions of the graph in GRAPH. Start and stop as many as you like, at any time."""
    make_way()
    with Role("sampling", **options) as role:
        check_formats(role.graph_file.sources, role.graph_file.registries)
        role.load_kernels(jobs.for_sampling())
        process = _Process(role, role.wait_for_catalog().schema.partitions)
        role.on_exit(process.worker.close)
        role.on_exit(Presence(role.log, process.describe).leave)
        role.run(sampling_app(process), process.turn)


def main() -> None:
    run_command(command)


if __name__ == "__main__":
    main()
