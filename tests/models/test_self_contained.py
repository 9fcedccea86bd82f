"""A model that is opened from bytes reads no file. Each one here names a file that the test itself has written."""

import random

import numpy as np
import pytest

from helios.errors import CorruptData, InvalidInput
from helios.models.self_contained import check_self_contained
from helios.models.sessions import open_session

onnx, onnxruntime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")
helper, FLOAT = onnx.helper, onnx.TensorProto.FLOAT

WEIGHTS = np.arange(1, 5, dtype=np.float32)
OPSETS = [helper.make_opsetid("", 18), helper.make_opsetid("own", 1), helper.make_opsetid("com.microsoft", 1)]


@pytest.fixture(autouse=True)
def weights_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    WEIGHTS.tofile("weights.bin")


def inside():
    return onnx.numpy_helper.from_array(WEIGHTS, "w")


def outside():
    tensor = inside()
    onnx.external_data_helper.set_external_data(tensor, "weights.bin")
    tensor.ClearField("raw_data")
    return tensor


def sparse(tensor):
    return helper.make_sparse_tensor(tensor, onnx.numpy_helper.from_array(np.arange(4), "at"), [4])


def graph_of(*nodes, output="y", **options):
    copy = helper.make_node("Abs", ["w"], [output])
    return helper.make_graph(
        [*nodes, copy], "g", [], [helper.make_tensor_value_info(output, FLOAT, [4])], **options
    )


def model_of(graph, *functions):
    return helper.make_model(graph, ir_version=9, opset_imports=OPSETS, functions=functions)


def constant(**value):
    return helper.make_node("Constant", [], ["w"], **value)


def in_a_subgraph(tensor):
    branch = graph_of(initializer=[tensor], output="inner")
    yes = helper.make_node("Constant", [], ["yes"], value=onnx.numpy_helper.from_array(np.array(True)))
    choice = helper.make_node("If", ["yes"], ["y"], then_branch=branch, else_branch=branch)
    return model_of(
        helper.make_graph([yes, choice], "g", [], [helper.make_tensor_value_info("y", FLOAT, [4])])
    )


def calling(node, domain="own", name="F", **options):
    function = helper.make_function(domain, name, [], ["w"], [node], OPSETS, **options)
    return model_of(graph_of(helper.make_node(name, [], ["w"], domain=domain)), function)


def as_a_default(tensor):
    node = constant()
    node.attribute.add(name="value", ref_attr_name="given", type=onnx.AttributeProto.TENSOR)
    return calling(node, attribute_protos=[helper.make_attribute("given", tensor)])


PLACES = {
    "initializer": lambda tensor: model_of(graph_of(initializer=[tensor])),
    "sparse initializer": lambda tensor: model_of(graph_of(sparse_initializer=[sparse(tensor)])),
    "attribute": lambda tensor: model_of(graph_of(constant(value=tensor))),
    "sparse attribute": lambda tensor: model_of(graph_of(constant(sparse_value=sparse(tensor)))),
    "subgraph": in_a_subgraph,
    "function": lambda tensor: calling(constant(value=tensor)),
    "function's default": as_a_default,
}


@pytest.mark.parametrize("place", PLACES)
def test_a_tensor_is_taken_only_from_inside(place):
    session = open_session(PLACES[place](inside()).SerializeToString())
    assert session.run(None, {})[0].tolist() == WEIGHTS.tolist()
    with pytest.raises(InvalidInput, match="keeps a tensor in another file"):
        open_session(PLACES[place](outside()).SerializeToString())


def test_a_path_of_the_graph_file_still_finds_its_weights(tmp_path):
    (tmp_path / "m.onnx").write_bytes(PLACES["initializer"](outside()).SerializeToString())
    assert open_session(tmp_path / "m.onnx").run(None, {})[0].tolist() == WEIGHTS.tolist()


def test_a_graph_that_is_given_twice_is_checked_twice():
    """Protobuf merges the two."""
    plain, other = (PLACES["initializer"](each).SerializeToString() for each in (inside(), outside()))
    for content in (plain + other, other + plain):
        with pytest.raises(InvalidInput, match="another file"):
            open_session(content)


def test_operators_and_settings_that_name_files_are_refused():
    context = helper.make_node("EPContext", [], ["w"], domain="com.microsoft", ep_cache_context="weights.bin")
    configured = PLACES["initializer"](inside())
    helper.set_model_props(configured, {"ort_config": "{}"})
    for model, words in [
        (model_of(graph_of(context)), "domain 'com.microsoft'"),
        (calling(context), "domain 'com.microsoft'"),
        (calling(constant(value=inside()), "com.microsoft", "EPContext"), "domain 'com.microsoft'"),
        (model_of(graph_of(helper.make_node("StringNormalizer", ["s"], ["w"]))), "StringNormalizer"),
        (configured, "ort_config"),
    ]:
        with pytest.raises(InvalidInput, match=words):
            open_session(model.SerializeToString())


def test_onnxruntimes_own_format_is_refused(tmp_path):
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath, options.log_severity_level = str(tmp_path / "m.ort"), 3
    onnxruntime.InferenceSession(PLACES["initializer"](inside()).SerializeToString(), options)
    with pytest.raises(InvalidInput, match="onnxruntime's own format"):
        open_session((tmp_path / "m.ort").read_bytes())


def external_tensors(message):
    if isinstance(message, onnx.TensorProto) and (message.external_data or message.data_location):
        yield message
    for field, value in message.ListFields():
        if field.message_type:
            for each in [value] if hasattr(value, "ListFields") else value:
                yield from external_tensors(each)


def test_whatever_passes_has_no_external_tensor_for_protobuf_either():
    numbers, passed = random.Random(0), 0
    files = [make(outside()).SerializeToString() for make in PLACES.values()]
    for _ in range(5_000):
        content = bytearray(numbers.choice(files))
        for _ in range(numbers.randint(1, 3)):
            content[numbers.randrange(len(content))] = numbers.randrange(256)
        try:
            check_self_contained(bytes(content))
            model = onnx.load_model_from_string(bytes(content))
        except (InvalidInput, pytest.importorskip("google.protobuf.message").DecodeError):
            continue
        passed += 1
        assert not list(external_tensors(model))
    assert passed > 10


@pytest.mark.parametrize(
    "content", [b"\x3a\x05ab", b"\x3b\x3c", b"\xba\x80\x80\x80\x10\x00", b"\x00\x00", b"\x08"]
)
def test_what_parsers_could_read_differently_is_refused(content):
    with pytest.raises(CorruptData):
        check_self_contained(content)
