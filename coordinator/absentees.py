"""Frees the partitions that the samplers' group has dealt to a worker that is gone.

A Kafka broker that takes requests while it loads a group can go back to an old list of members, and never times
those out. The group then looks whole to every member, so only heartbeats show that something is missing.
"""

import logging
from collections.abc import Sequence
from concurrent.futures import Future

from helios.cluster.presence import Heartbeat
from helios.log.interface import SeatingLog
from helios.log.kafka.background import in_background

PERIOD_S = 10.0
"""Between looks. It is longer than a session lasts, so a member that Kafka would drop is gone by the next."""
_logger = logging.getLogger("helios.coordinator")


class Absentees:
    def __init__(self, log: SeatingLog, partitions: int) -> None:
        self._log, self._partitions = log, partitions
        self._looking: Future[set[str]] | None = None

    def look(self, alive: Sequence[Heartbeat]) -> None:
        """It never waits. A member is put out once it has been seated and silent at two looks in a row."""
        if self._looking and not self._looking.done():
            return
        suspects = self._looking.result() if self._looking and not self._looking.exception() else set()
        samplers, self._looking = [beat for beat in alive if beat.role == "sampling"], None
        # With no sampler heard from, it may be the heartbeats that fail, and none could take over anyway.
        if (
            samplers
            and len({partition for beat in samplers for partition in beat.partitions}) < self._partitions
        ):
            heard = {beat.id for beat in samplers}
            self._looking = in_background("absentees", lambda: self._put_out(suspects, heard))

    def _put_out(self, suspects: set[str], heard: set[str]) -> set[str]:
        """Gives the next suspects."""
        silent = self._log.seated() - heard
        for worker_id in silent & suspects:
            _logger.warning(
                "Kafka keeps partitions for %s, which is gone, so it is put out of the group", worker_id
            )
            self._log.unseat(worker_id)
        return silent - suspects
