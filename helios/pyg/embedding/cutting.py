"""Cuts a traced model into the stages between its aggregates, and packs them into one file.

The service stores every value for every vertex. So a stage gives only messages and outputs, and computes anything
else that it needs again, from the values that are stored anyway.
"""

from collections.abc import Iterable
from graphlib import TopologicalSorter
from typing import Any

import msgspec
import numpy as np
import onnx
from msgspec.structs import replace
from onnx import helper, numpy_helper

from helios.errors import InvalidInput
from helios.models.manifest import METADATA_KEY
from helios.models.program import PROGRAM_FORMAT, Aggregate, Program, Stage
from helios.pyg.embedding.tracing import Outline
from helios.pyg.exporting import graphs_in
from helios.pyg.whole import Origin


def file_of(traced: Any, outline: Outline, origin: Origin) -> bytes:
    flow = _Flow(traced.graph, outline)
    program = _program(flow, outline, origin)
    stages = [_model(traced, flow.graph_of(stage, program)).SerializeToString() for stage in program.stages]
    names = [f"stage.{number}" for number in range(len(stages))]
    arrays = [np.frombuffer(stage, np.uint8) for stage in stages]
    nodes = [
        helper.make_node("Constant", [], [name], value=numpy_helper.from_array(array))
        for name, array in zip(names, arrays, strict=True)
    ]
    outputs = [helper.make_tensor_value_info(name, onnx.TensorProto.UINT8, [None]) for name in names]
    file = _model(traced, helper.make_graph(nodes, "stages", [], outputs))
    file.metadata_props.add(key=METADATA_KEY, value=msgspec.json.encode(program).decode())
    return bytes(file.SerializeToString())


class _Flow:
    """The traced nodes and the aggregates as one graph, in which nothing is computed twice."""

    def __init__(self, graph: Any, outline: Outline) -> None:
        self.x = set(outline.x.values())
        self.makers: dict[str, Any] = {}
        """The ONNX node or the aggregate that makes each name, in an order in which they can run."""
        self.depths = dict.fromkeys(self.x, 0)
        """How many aggregates lie on the longest way from an `x`."""
        self._same: dict[str, str] = {}
        self._seen: dict[Any, Any] = {}
        constants = [helper.make_node("Constant", [], [own.name], value=own) for own in graph.initializer]
        steps = [*constants, *graph.node, *outline.aggregates]
        numbers = {name: number for number, step in enumerate(steps) for name in _made_by(step)}
        needs = {
            n: [numbers[name] for name in _read_by(step) if name in numbers] for n, step in enumerate(steps)
        }
        for number in TopologicalSorter(needs).static_order():
            self._add(steps[number])

    def name_of(self, name: str) -> str:
        return self._same.get(name, name)

    def behind(self, names: Iterable[str], stops: set[str]) -> set[str]:
        """These names and all that they are made from, up to and with the stops."""
        found, waiting = set(), list(names)
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                waiting += [] if name in stops else _read_by(self.makers[name])
        return found

    def copied(self, name: str) -> str:
        """Another name for it, which a stage makes."""
        copy = f"{name}.copy"
        self.makers[copy], self.depths[copy] = helper.make_node("Identity", [name], [copy]), self.depths[name]
        return copy

    def graph_of(self, stage: Stage, program: Program) -> Any:
        made = self.behind(stage.outputs, set(stage.inputs)) - set(stage.inputs)
        nodes = {id(node): node for name, node in self.makers.items() if name in made}
        inputs, outputs = (
            [
                helper.make_tensor_value_info(n, onnx.TensorProto.FLOAT, ["rows", program.values[n].width])
                for n in own
            ]
            for own in (stage.inputs, stage.outputs)
        )
        return helper.make_graph(list(nodes.values()), "stage", inputs, outputs)

    def _add(self, step: Any) -> None:
        if isinstance(step, Aggregate):
            attention = step.attention and replace(
                step.attention, target_scores=self._stored(step.attention.target_scores)
            )
            step = replace(step, message=self._stored(step.message), attention=attention)
            key: Any = replace(step, output="")
        else:
            self._rename_inputs(step)
            if step.op_type == "Identity" or (_casts_to_float(step) and step.input[0] in self.x):
                self._same[step.output[0]] = step.input[0]
                return
            attributes = tuple(attribute.SerializeToString() for attribute in step.attribute)
            key = (step.op_type, tuple(step.input), attributes, tuple(map(bool, step.output)))
        if (earlier := self._seen.setdefault(key, step)) is not step:
            self._same.update(zip(_made_by(step), _made_by(earlier), strict=True))
            return
        depth = max((self.depths[name] for name in _read_by(step)), default=0) + isinstance(step, Aggregate)
        for name in _made_by(step):
            self.makers[name], self.depths[name] = step, depth

    def _stored(self, name: str) -> str:
        """Only a stage may read an aggregate's output."""
        name = self.name_of(name)
        return self.copied(name) if isinstance(self.makers.get(name), Aggregate) else name

    def _rename_inputs(self, node: Any) -> None:
        node.input[:] = map(self.name_of, node.input)
        node.ClearField("doc_string")  # a stack trace, with the paths of this machine
        for graph in graphs_in(node):
            for inner in graph.node:
                self._rename_inputs(inner)


def _program(flow: _Flow, outline: Outline, origin: Origin) -> Program:
    values = {flow.name_of(name): value for name, value in outline.values.items()}
    outputs = {vertex: flow.name_of(name) for vertex, name in outline.outputs.items()}
    for vertex, name in outputs.items():
        if name in flow.x or isinstance(flow.makers[name], Aggregate):
            outputs[vertex] = flow.copied(name)
    values |= {f"{name}.copy": value for name, value in values.items()}
    live = flow.behind(outputs.values(), flow.x)
    aggregates = [own for name, own in flow.makers.items() if name in live and isinstance(own, Aggregate)]
    read_later = {
        read
        for name in live - flow.x
        for read in _read_by(flow.makers[name])
        if flow.depths[read] < flow.depths[name]
    }
    kept = [name for name in map(flow.name_of, outline.kept) if name in read_later]
    given = flow.x | {each.output for each in aggregates}
    wanted = [*(name for each in aggregates for name in each.inputs), *kept, *outputs.values()]
    groups: dict[tuple[int, str], list[str]] = {}
    for name in dict.fromkeys(wanted):
        if name not in given:
            groups.setdefault((flow.depths[name], values[name].vertex), []).append(name)
    stored, stages = given | set(wanted), []
    for (_, vertex), made in groups.items():
        stops = stored - set(made)
        inputs = sorted(flow.behind(made, stops) & stops)
        if not inputs or any(values[name].vertex != vertex for name in inputs):
            raise InvalidInput(
                f"cannot export the model: a value of {vertex} has a fixed number of rows, or another type's. "
                "Take that number from x.size(0), since len(x) becomes a constant"
            )
        stages.append(Stage(vertex, tuple(inputs), tuple(made)))
    steps: list[Aggregate | Stage] = [*aggregates, *stages]
    return Program(
        PROGRAM_FORMAT,
        [relation for _, relation in origin.relations if relation],
        origin.features,
        {name: value for name, value in values.items() if name in stored},
        outline.x,
        sorted(steps, key=lambda step: flow.depths[step.outputs[0]]),
        outputs,
        origin.listed,
    )


def _casts_to_float(node: Any) -> bool:
    return node.op_type == "Cast" and helper.get_node_attr_value(node, "to") == onnx.TensorProto.FLOAT


def _made_by(step: Any) -> list[str]:
    return [step.output] if isinstance(step, Aggregate) else list(filter(None, step.output))


def _read_by(step: Any) -> list[str]:
    """With what a node's branches read from outside themselves."""
    if isinstance(step, Aggregate):
        return list(step.inputs)
    names = list(filter(None, step.input))
    for graph in graphs_in(step):
        own = {each.name for each in (*graph.input, *graph.initializer)}
        own.update(name for node in graph.node for name in node.output)
        names += [name for node in graph.node for name in _read_by(node) if name not in own]
    return names


def _model(traced: Any, graph: Any) -> Any:
    return helper.make_model(graph, opset_imports=traced.opset_import, ir_version=traced.ir_version)
