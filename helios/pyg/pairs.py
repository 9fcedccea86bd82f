"""A batch of pairs, and the checks of the options that only pairs have."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from helios.errors import InvalidInput, shown, suggest
from helios.query.model import Plan
from helios.schema.model import Schema


class Pairs(dict[str, Any]):
    """A `Loader`'s batch of pairs: a dict from each role to its `Data` or `HeteroData`.

    Seed i of one role goes with seed i of the others.

    Example:
        loss = criterion(model(batch["payer"], batch["payee"], **batch.inputs), batch.y)

    Attributes:
        y: Each pair's label, or None if the loader has neither labels nor negatives.
        input_id: Each pair's position in the loader's `seeds`. A negative has that of its true pair.
        inputs: The loader's extra columns for these pairs, by name.
    """

    y: Any = None
    input_id: Any
    inputs: dict[str, Any]

    def to(self, device: Any) -> "Pairs":
        """Returns the batch with all of its tensors on `device`."""
        moved = Pairs({role: data.to(device) for role, data in self.items()})
        moved.y = None if self.y is None else self.y.to(device)
        moved.input_id = self.input_id.to(device)
        moved.inputs = {name: values.to(device) for name, values in self.inputs.items()}
        return moved


def checked_count(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InvalidInput(f"{name} must be a whole number from {least}, not {shown(value)}")
    return int(value)


def checked_negatives(negatives: Any, plans: Mapping[str | None, Plan]) -> dict[str, int]:
    """`plans` has each role's."""
    if len(plans) < 2:
        raise InvalidInput("negatives is for pairs, so seeds must map at least two roles to their columns")
    if not isinstance(negatives, Mapping) or not negatives:
        example = {list(plans)[-1]: 5}
        raise InvalidInput(f"negatives must map a role to a count, as in {example}, not {shown(negatives)}")
    for role in negatives:
        if role not in plans:
            raise InvalidInput(
                f"negatives: no role is named {shown(role)}; {suggest(str(role), map(str, plans))}"
            )
    return {role: checked_count(count, f"negatives.{role}", 1) for role, count in negatives.items()}


def roles_at_ends(edge: Any, schema: Schema, plans: Mapping[str | None, Plan]) -> list[str | None]:
    """For `exclude`: the role of the edge type's source, and that of its destination."""
    if not isinstance(edge, str) or edge not in schema.edges:
        raise InvalidInput(
            f"exclude: no edge type is named {shown(edge)}; {suggest(str(edge), schema.edges)}"
        )
    if len(plans) != 2:
        raise InvalidInput("exclude is for pairs, so seeds must map exactly two roles to their columns")
    for role, plan in plans.items():
        if plan.traversal:
            raise InvalidInput(
                f"exclude needs queries of hops, and that of {role!r} is a PageRank; "
                "leave the pairs' edges out of the graph, or give the pairs a time"
            )
    kind, roles = schema.edges[edge], list(plans)
    for ends in (roles, roles[::-1]):
        if [plans[role].seed_type for role in ends] == [kind.source, kind.destination]:
            return ends
    raise InvalidInput(
        f"exclude: {edge} joins {kind.source} and {kind.destination}, "
        f"but the pairs are of {' and '.join(plan.seed_type for plan in plans.values())}"
    )
