"""Small models of samples, written with `onnx` alone."""

import msgspec
import numpy as np
import pytest

from helios.models.manifest import METADATA_KEY, Column, Manifest, Role, fingerprint
from helios.models.tensors import input_name
from helios.query.plan import plan_query


def scaling_model(file, query, factor, roles=(None,), reads=None, format=1):
    """It multiplies its input `amount`. It also asks for the float32 vector `reads`, if that is given."""
    onnx = pytest.importorskip("onnx")
    helper, amount, column = onnx.helper, input_name("inputs", "amount"), Column("float32", ())
    given = [helper.make_tensor_value_info(name, 1, [name]) for name in (amount, reads) if name]
    weights = [onnx.numpy_helper.from_array(np.array([factor], np.float32), "factor")]
    nodes = [helper.make_node("Mul", [amount, "factor"], ["scaled"])]
    graph = helper.make_graph(
        nodes, "scale", given, [helper.make_tensor_value_info("scaled", 1, None)], weights
    )
    model = helper.make_model(graph, ir_version=9, opset_imports=[helper.make_opsetid("", 18)])
    hops = fingerprint(plan_query(file.queries[query], file.schema), file.schema)
    manifest = Manifest(
        format, [Role(role, hops) for role in roles], {}, {}, {"amount": column}, {"scaled": column}
    )
    helper.set_model_props(model, {METADATA_KEY: msgspec.json.encode(manifest).decode()})
    return model
