"""A coordinator writes a damaged catalog again, but only if it knows that it holds the newest version."""

import pytest

from coordinator.control import Control
from helios.cluster import topics
from helios.cluster.catalog_log import CatalogReader, DamagedCatalog
from helios.cluster.setup import apply_graph_file
from helios.errors import Unavailable
from helios.graph_file import parse_graph_file
from helios.log.memory import MemoryLog
from helios.wire.envelope import encode

GRAPH = """
graph = { name = "g", partitions = 1 }
vertices.U = {}
edges.E = { from = "U", to = "U" }
queries.first = "g.V('U').outV('E').sample(5)"
"""
SECOND = "g.V('U').outV('E').sample(9)"
CUT_SHORT = encode([])[:-1]


class Log(MemoryLog):
    loses_reply = False

    def append(self, outputs):
        super().append(outputs)
        if self.loses_reply:
            self.loses_reply = False
            raise Unavailable("the reply was lost")


@pytest.fixture
def log():
    log = Log()
    apply_graph_file(log, parse_graph_file(GRAPH), 1, False)
    return log


def coordinator(log):
    return Control(log, None, lambda: 0)


def test_a_running_coordinator_writes_it_again(log):
    control = coordinator(log)
    next(control.install("second", SECOND))
    log.append([(topics.CATALOG, CUT_SHORT)])
    control.refresh()
    assert list(CatalogReader(log).latest().newest) == ["first", "second"]


def test_one_whose_last_write_may_have_gone_through_does_not(log):
    control, log.loses_reply = coordinator(log), True
    with pytest.raises(Unavailable, match="lost"):
        next(control.install("second", SECOND))
    log.append([(topics.CATALOG, CUT_SHORT)])
    with pytest.raises(DamagedCatalog):
        control.refresh()


def test_a_new_one_does_not_and_a_stray_record_does_not_hide_the_damage(log):
    log.append([(topics.CATALOG, CUT_SHORT), (topics.CATALOG, encode([]))])
    with pytest.raises(DamagedCatalog):
        coordinator(log)
