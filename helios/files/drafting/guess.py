"""Guesses for `helios init` what a table is. Every guess is written out for the user to check."""

import re
from bisect import bisect_left
from dataclasses import dataclass, field
from itertools import groupby

from helios import limits
from helios.errors import InvalidInput, shown, suggest
from helios.files.cells.values import is_text
from helios.files.drafting.categories import category_toml, suits_a_category
from helios.files.drafting.profile import Profile
from helios.files.mapping.layout import name_and_count
from helios.files.rows import Heading
from helios.files.settings import Settings
from helios.updates import names
from helios.updates.names import folded, words

_ROLES = ["src", "dst", "id", "time", "weight", "delete"]
_END_WORDS = {"src", "source", "from", "dst", "dest", "destination", "target", "to", "start", "end"}
_END_WORDS |= {"sender", "receiver", "recipient", "origin", "tgt"}
_ID_WORDS = {"id", "key", "uuid"}
_WIDE = 20  # more columns than any edge list without a header has


@dataclass
class Guess:
    roles: dict[str, int] = field(default_factory=dict)
    features: dict[str, tuple[str, list[int]]] = field(default_factory=dict)
    """A name, and its type in TOML and its columns."""
    doubts: list[str] = field(default_factory=list)
    is_state: bool = False
    """Whether edges are replaced and deleted, though no column says so."""

    @property
    def is_edge(self) -> bool:
        return "src" in self.roles

    @property
    def has_categories(self) -> bool:
        return any(kind.startswith("{") for kind, _ in self.features.values())

    @property
    def used(self) -> set[int]:
        return {*self.roles.values(), *(at for _, found in self.features.values() for at in found)}


def guess_table(heading: Heading, columns: list[Profile], settings: Settings) -> Guess:
    return _Guesser(heading, columns, settings).guess()


def type_name(column: str) -> str | None:
    """`userId` holds User vertices, and `from_account` Account vertices. `src` says nothing."""
    kept = [word for word in words(column) if word not in _END_WORDS | _ID_WORDS and not word.isdigit()]
    kept = kept[:-1] if len(kept) > 1 and kept[-1] in ("a", "b") else kept
    return "".join(word.capitalize() for word in kept)[:60] or None


def feature_name(column: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]+", "_", column.removeprefix("features.")).strip("_-")[:60]


class _Guesser:
    def __init__(self, heading: Heading, columns: list[Profile], settings: Settings) -> None:
        self._heading, self._columns, self._settings = heading, columns, settings
        self._guess = Guess()

    def guess(self) -> Guess:
        roles = self._guess.roles
        if self._settings.columns:
            self._from_columns(self._settings.columns)
            return self._guess
        for name, column in self._settings.map.items():
            self._give(name, [self._position(column)])
        if not self._settings.vertex:
            for role in ("src", "dst"):
                self._take(role, self._called({role}) or self._called(names.USUAL_NAMES[role]))
        self._find_time()
        if self._is_vertex_table():
            self._take("id", self._called(names.VERTEX_ID_NAMES) or self._id_columns() or self._free())
            self._take("delete", self._called(names.USUAL_NAMES["delete"]))
        else:
            self._find_ends()
            numbers = [at for at in self._free() if self._columns[at].is_number]
            self._take("weight", [at for at in self._called(names.USUAL_NAMES["weight"]) if at in numbers])
            self._take("delete", [at for at in self._called(names.USUAL_NAMES["delete"]) if at in numbers])
            if not self._heading.named and len(numbers) == 1 and "weight" not in roles:
                roles["weight"] = numbers[0]
            if "delete" not in roles:
                self._take(
                    "id", [at for at in self._called(names.EDGE_ID_NAMES) if self._columns[at].is_unique]
                )
        self._find_features()
        if not self._heading.named:
            self._guess.doubts = [
                "The file has no header, so check the --columns above, above all their order."
            ]
        return self._guess

    def _from_columns(self, entries: list[str]) -> None:
        position = 0
        for entry in entries:
            name, count = name_and_count(entry)
            if position + count > len(self._columns):
                raise InvalidInput(f"--columns names more columns than the file's {len(self._columns)}")
            if name not in ("-", ""):
                self._give(name, list(range(position, position + count)))
            position += count
        roles = self._guess.roles
        if ("src" in roles) != ("dst" in roles) or not ("src" in roles or "id" in roles):
            raise InvalidInput("--columns must name src and dst for edges, or id for vertices")

    def _give(self, name: str, found: list[int]) -> None:
        if role := next((role for role in _ROLES if folded(name) in names.USUAL_NAMES[role]), None):
            self._guess.roles[role] = found[0]
        else:
            self._guess.features[feature_name(name)] = (self._feature_type(found), found)

    def _position(self, column: str) -> int:
        for at, name in enumerate(self._heading.names):
            if name and folded(name) == folded(column):
                return at
        if re.fullmatch(r"[0-9]{1,9}", column) and 1 <= int(column) <= len(self._columns):
            return int(column) - 1
        raise InvalidInput(f"there is no column {shown(column)}; {suggest(column, self._heading.names)}")

    def _free(self) -> list[int]:
        used = self._guess.used
        # Beside named columns, one without a name is a data frame's row number.
        named = (at for at, name in enumerate(self._heading.names) if name or not self._heading.named)
        return [at for at in named if at not in used and self._columns[at].content != "empty"]

    def _called(self, wanted: set[str]) -> list[int]:
        return [at for at in self._free() if folded(self._heading.names[at]) in wanted]

    def _id_columns(self) -> list[int]:
        return [at for at in self._free() if _ID_WORDS.intersection(words(self._heading.names[at])[-2:])]

    def _end_columns(self) -> list[int]:
        """Such as `from_account` and `targetUser`."""
        plain = [at for at in self._free() if self._columns[at].content in ("whole", "text")]
        return [at for at in plain if _END_WORDS.intersection(words(self._heading.names[at]))]

    def _take(self, role: str, found: list[int]) -> None:
        if found and role not in self._guess.roles:
            self._guess.roles[role] = found[0]

    def _find_time(self) -> None:
        columns, headers = self._columns, self._heading.names
        possible = [at for at in self._free() if columns[at].content in ("date", "whole", "fraction")]
        likely = [at for at in possible if columns[at].content == "date" or columns[at].time_unit]
        if not self._heading.named:
            self._take("time", [at for at in reversed(likely) if at > 1])
            return
        usual = [
            at for at in self._called({"time"}) + self._called(names.USUAL_NAMES["time"]) if at in possible
        ]
        sounding = [at for at in likely if names.sounds_like_time(headers[at])]
        self._take("time", usual or sounding or [at for at in likely if columns[at].content == "date"])

    def _is_vertex_table(self) -> bool:
        roles, free = self._guess.roles, self._free()
        if self._settings.edge or self._settings.vertex or "src" in roles or "dst" in roles:
            return bool(self._settings.vertex)
        if len(free) < 2 or "id" in roles:
            return True
        if len(self._end_columns()) > 1:
            return False
        if not self._heading.named:
            return len(free) > _WIDE and self._columns[0].is_unique
        ids = self._id_columns()
        return 0 < len(ids) < 3 and ids[0] == free[0] and self._is_key(ids)

    def _is_key(self, ids: list[int]) -> bool:
        alone = len(ids) == 1 or folded(self._heading.names[ids[0]]) == "id"
        return alone and self._columns[ids[0]].is_unique

    def _find_ends(self) -> None:
        roles = self._guess.roles
        if "src" in roles and "dst" in roles:
            return
        own = self._called(names.EDGE_ID_NAMES)
        free = [at for at in self._free() if at not in own]
        ids = [at for at in self._id_columns() if at not in own]
        ids = ids[1:] if len(ids) > 2 and self._columns[ids[0]].is_unique else ids  # the row's own key
        plain = [at for at in free if self._columns[at].content in ("whole", "text")]
        ends = [end for end in ("src", "dst") if end not in roles]
        ranked = [*self._end_columns(), *ids, *plain, *free] if self._heading.named else free
        chosen = sorted(list(dict.fromkeys(ranked))[: len(ends)])
        if len(chosen) < len(ends):
            raise InvalidInput("an edge needs two columns of IDs; pass --columns or --map, or --vertex TYPE")
        if len(chosen) == 2 and {"to", "dst", "target"}.intersection(words(self._heading.names[chosen[0]])):
            chosen.reverse()
        roles |= zip(ends, chosen, strict=True)
        source, destination = (self._heading.label(roles[end]) for end in ("src", "dst"))
        self._guess.doubts.append(f"Check that edges go from column {source} to column {destination}.")

    def _find_features(self) -> None:
        def run_of(at: int) -> tuple[str, int]:
            """The same for adjacent columns whose names differ only in a number at the end."""
            stem = re.sub(r"[\W_]*[0-9]+\]?$", "", self._heading.names[at])
            left_out_before = at - bisect_left(free, at)
            return stem, left_out_before

        free = [at for at in self._free() if self._columns[at].is_number or self._columns[at].length]
        free = sorted(set(free) - set(self._id_columns()))
        # Neighboring columns such as emb_0, emb_1 and emb_2 are one vector.
        for (name, _), run in groupby(free, run_of):
            found = list(run)
            if len(found) > 2 and all(self._columns[at].is_number for at in found):
                self._add_feature(name or "values", found)
            else:
                for at in found:
                    self._add_feature(self._heading.names[at], [at])
        for at in sorted(set(self._free()) - set(self._id_columns())):
            if suits_a_category(self._columns[at]):
                self._add_feature(self._heading.names[at], [at])

    def _add_feature(self, column: str, found: list[int]) -> None:
        name, features = feature_name(column), self._guess.features
        if not name or name in features or any(folded(name) in names.USUAL_NAMES[role] for role in _ROLES):
            name = f"{name or 'column'}_{found[0] + 1}"
        if len(features) < limits.MAX_FEATURES:
            features[name] = (self._feature_type(found), found)

    def _feature_type(self, found: list[int]) -> str:
        first = self._columns[found[0]]
        if len(found) > 1 or first.length:
            return f'"float32[{first.length or len(found)}]"'
        if first.content == "text" and is_text(first.cells):
            return category_toml(first)
        return '"int64"' if first.content in ("whole", "flag") else '"float32"'
