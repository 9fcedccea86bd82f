"""The usual names of columns."""

import re
import unicodedata


def folded(name: str) -> str:
    """`Source ID`, `source_id` and `sourceId` are one name."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def _ends(*words: str) -> set[str]:
    endings = ("", "id", "node", "nodeid", "vertex", "vertexid")
    return {word + ending for word in words for ending in endings}


USUAL_NAMES = {
    "src": _ends("src", "source", "from", "start", "sender", "origin") - {"start"} | {"node1", "id1"},
    "dst": _ends("dst", "dest", "destination", "target", "tgt", "to", "end", "receiver", "recipient")
    - {"end"}
    | {"node2", "id2"},
    "time": {"time", "timestamp", "ts", "date", "datetime", "unixtime", "unixts", "epoch", "eventtime"}
    | {"eventdate", "eventtimestamp", "createdat", "created", "createtime", "creationtime", "creationdate"}
    | {"updatedat", "timeutc", "timestamputc"},
    "weight": {"weight", "weights", "edgeweight"},
    "id": {"id"},
    "delete": {"delete", "deleted", "isdeleted"},
}
VERTEX_ID_NAMES = {"id", "node", "nodeid", "vertex", "vertexid"}
EDGE_ID_NAMES = {"id", "edgeid", "eventid"}

_ALL = VERTEX_ID_NAMES.union(EDGE_ID_NAMES, *USUAL_NAMES.values())
_TIME_WORDS = {"time", "timestamp", "date", "datetime", "ts", "epoch", "when", "day", "created", "updated"}


def words(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+", name)]


def is_usual(name: str) -> bool:
    return folded(name) in _ALL


def type_names(type_name: str) -> set[str]:
    """What a column of a type's IDs is called: `user`, `userId`, `User.id`."""
    return {folded(type_name) + ending for ending in ("", "id")}


def sounds_like_time(name: str) -> bool:
    parts = words(name)
    return bool(_TIME_WORDS.intersection(parts)) or (len(parts) > 1 and parts[-1] in ("at", "on"))
