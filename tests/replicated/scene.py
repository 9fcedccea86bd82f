"""The scene of `tests.failures`, with every record on three nodes."""

from tests.failures.scene import Scene
from tests.failures.stream import GRAPH

TOPICS = '[topics]\nreplication = 3\nconfig = { "min.insync.replicas" = 2 }\n'


def replicated_scene(folder, brokers):
    return Scene(folder, brokers, GRAPH + TOPICS)
