"""Random models of the whole graph for any schema, with every kind of aggregate. They need no PyTorch.

Each has a real file, and works out its own outputs in float64, one edge at a time.
"""

from itertools import count

import msgspec
import numpy as np
import pytest

from helios.models.manifest import METADATA_KEY
from helios.models.program import (
    PROGRAM_FORMAT,
    Aggregate,
    Attention,
    Program,
    Stage,
    Value,
    relations_of,
)
from helios.schema.model import SOURCE

onnx = pytest.importorskip("onnx")
pytest.importorskip("onnxruntime")

_SLOPE = 0.25  # of each stage's leaky ReLU, which unlike a plain one hides no error


class RandomModel:
    name = "random model"

    def __init__(self, rng, schema):
        self._rng, self._numbers = rng, count()
        every = [relation for edge in schema.edges for relation in relations_of(schema, edge)]
        relations = rng.sample(every, rng.randint(1, min(3, len(every))))
        self._triples = {relation: _triple(relation) for relation in relations}
        self.relations = list(self._triples.values())
        types = sorted({name for relation in relations for name in (relation.source, relation.target)})
        declared = {name: schema.vertices[name].features for name in types}
        self.features = {
            name: rng.sample(sorted(own), rng.choice([len(own), rng.randint(0, len(own))]))
            for name, own in declared.items()
        }
        self._chosen = {name: [declared[name][each] for each in own] for name, own in self.features.items()}
        self._values, self._steps, self._weights = {}, [], {}
        x = {
            name: self._value(name, sum(declared[name][each].size for each in self.features[name]) or 1)
            for name in types
        }
        layers = [x]
        for _ in range(rng.randint(1, 3)):
            layers.append(self._layer(relations, layers))
        outputs = {name: value for name, value in layers[-1].items() if value != x[name]}
        self.program = Program(
            PROGRAM_FORMAT,
            relations,
            {name: {f: declared[name][f].type_text for f in own} for name, own in self.features.items()},
            self._values,
            x,
            self._steps,
            dict(rng.sample(sorted(outputs.items()), rng.randint(1, len(outputs)))),
            {
                name: {each.name: each.values for each in own if each.values}
                for name, own in self._chosen.items()
            },
        )
        self.content = self._file()

    def __str__(self):
        return "\n".join(map(str, [self.features, *self._steps, self.program.outputs]))

    def outputs(self, graph):
        """For the oracle's whole graph."""
        values = {value: self._x(graph, name) for name, value in self.program.x.items()}
        for step in self._steps:
            if isinstance(step, Aggregate):
                edges = graph.edges[self._triples[step.relation]]
                values[step.output] = self._aggregated(step, edges, values, graph)
            for name in step.outputs if isinstance(step, Stage) else ():
                weight, bias = self._weights[name]
                linear = np.hstack([values[each] for each in step.inputs]) @ weight + bias
                values[name] = np.maximum(linear, _SLOPE * linear)
        return {name: values[value] for name, value in self.program.outputs.items()}

    def _x(self, graph, vertex):
        """A category's value that was listed after the model was made is 0 to it."""
        x = np.array(graph.x[vertex], float).reshape(-1, self._values[self.program.x[vertex]].width)
        greatest = [len(each.values) or np.inf for each in self._chosen[vertex] for _ in range(each.size)]
        return np.where(x > (greatest or np.inf), 0, x)

    def _aggregated(self, step, edges, values, graph):
        result = np.zeros((len(graph.ids[step.relation.target]), self._values[step.output].width))
        incoming = [[] for _ in result]
        for source, target, weight in edges:
            is_loop = source == target
            if is_loop if step.kind == "last_loop" else not (is_loop and step.skips_loops):
                incoming[target].append(values[step.message][source] * (weight if step.weighted else 1))
        for target, messages in enumerate(incoming):
            if (attention := step.attention) and attention.adds_loop:
                messages.append(values[step.message][target])
            if messages and attention:
                result[target] = _attended(
                    attention, np.array(messages), values[attention.target_scores][target]
                )
            elif messages:
                result[target] = _COMBINED[step.kind](messages, axis=0)
        return result

    def _value(self, vertex, width):
        name = f"v{next(self._numbers)}"
        self._values[name] = Value(vertex, width)
        return name

    def _layer(self, relations, layers):
        rng, latest = self._rng, layers[-1]
        gathered = {name: [] for name in latest}
        for relation in rng.sample(relations, rng.randint(1, len(relations))):
            for _ in range(rng.choice([1, 1, 2])):
                gathered[relation.target].append(self._aggregate(relation, rng.choice([latest, *layers])))
        made = dict(latest)
        for name, inputs in gathered.items():
            own = sorted({layer[name] for layer in layers})
            if inputs := inputs + rng.sample(own, rng.randint(0, min(2, len(own)))):
                (made[name],) = self._stage(name, inputs, [rng.randint(1, 5)])
        return made

    def _aggregate(self, relation, layer):
        rng, within_a_type = self._rng, relation.source == relation.target
        kind = rng.choice(["sum", "sum", "mean", "mean", "max", "attention", *["last_loop"] * within_a_type])
        skips_loops = within_a_type and kind != "last_loop" and rng.random() < 0.4
        message, attention = layer[relation.source], None
        width = self._values[message].width
        if kind == "attention":
            heads = rng.randint(1, 2)
            width = heads * rng.randint(1, 3)
            if within_a_type:
                message, scores = self._stage(relation.source, [message], [width + heads, heads])
            else:
                (message,) = self._stage(relation.source, [message], [width + heads])
                (scores,) = self._stage(relation.target, [layer[relation.target]], [heads])
            attention = Attention(heads, scores, 0.2, adds_loop=skips_loops)
        output, weighted = self._value(relation.target, width), not attention and rng.random() < 0.5
        self._steps.append(Aggregate(output, relation, kind, message, weighted, skips_loops, attention))
        return output

    def _stage(self, vertex, inputs, widths):
        numbers = np.random.default_rng(self._rng.getrandbits(32))
        outputs = [self._value(vertex, width) for width in widths]
        rows = sum(self._values[name].width for name in inputs)
        for name, width in zip(outputs, widths, strict=True):
            weight, bias = numbers.normal(0, 0.7 / rows**0.5, (rows, width)), numbers.normal(0, 0.3, width)
            self._weights[name] = weight.astype(np.float32), bias.astype(np.float32)
        self._steps.append(Stage(vertex, tuple(inputs), tuple(outputs)))
        return outputs

    def _file(self):
        stages = {
            f"stage{number}": np.frombuffer(self._stage_file(stage), np.uint8)
            for number, stage in enumerate(self.program.stages)
        }
        outputs = [
            onnx.helper.make_tensor_value_info(name, onnx.TensorProto.UINT8, [None]) for name in stages
        ]
        file = _model([_constant(*each) for each in stages.items()], [], outputs)
        onnx.helper.set_model_props(file, {METADATA_KEY: msgspec.json.encode(self.program).decode()})
        return file.SerializeToString()

    def _stage_file(self, stage):
        def described(names):
            float32 = onnx.TensorProto.FLOAT
            return [
                onnx.helper.make_tensor_value_info(n, float32, [None, self._values[n].width]) for n in names
            ]

        node = onnx.helper.make_node
        nodes = [node("Concat", stage.inputs, ["all"], axis=1)]
        for name in stage.outputs:
            nodes += map(_constant, [f"{name}.weight", f"{name}.bias"], self._weights[name])
            nodes.append(node("Gemm", ["all", f"{name}.weight", f"{name}.bias"], [f"{name}.linear"]))
            nodes.append(node("LeakyRelu", [f"{name}.linear"], [name], alpha=_SLOPE))
        return _model(nodes, described(stage.inputs), described(stage.outputs)).SerializeToString()


_COMBINED = {"sum": np.sum, "mean": np.mean, "max": np.max, "last_loop": lambda rows, axis: rows[-1]}


def _attended(attention, messages, own_scores):
    scores = messages[:, -attention.heads :] + own_scores
    scores = np.maximum(scores, attention.negative_slope * scores)
    shares = np.exp(scores - scores.max(axis=0))
    channels = messages[:, : -attention.heads].reshape(len(messages), attention.heads, -1)
    return (channels * (shares / shares.sum(axis=0))[:, :, None]).sum(axis=0).ravel()


def _triple(relation):
    is_turned = relation.sides == SOURCE
    return relation.source, "rev_" * is_turned + relation.edge, relation.target


def _constant(name, array):
    return onnx.helper.make_node("Constant", [], [name], value=onnx.numpy_helper.from_array(array))


def _model(nodes, inputs, outputs):
    graph = onnx.helper.make_graph(nodes, "model", inputs, outputs)
    return onnx.helper.make_model(graph, opset_imports=[onnx.helper.make_opsetid("", 18)], ir_version=9)
