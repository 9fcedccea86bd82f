"""What is refused before a file enters the catalog."""

import numpy as np
import pytest

from helios.cluster import changes
from helios.cluster.catalog_log import publish_catalog
from helios.cluster.model_files import write_model_file
from helios.cluster.setup import apply_graph_file
from helios.errors import Conflict, HeliosError, InvalidInput
from helios.graph_file import ModelKeys, parse_graph_file
from helios.log.memory import MemoryLog
from helios.models import trial
from helios.models.loading import check_upload, with_checked_embeddings
from tests.models.files import scaling_model

onnx = pytest.importorskip("onnx")
pytest.importorskip("onnxruntime")

from tests.embeddings.files import MeanModel  # noqa: E402

GRAPH = """
[graph]
name = "bank"
[vertices.Account]
features = { age = "float32" }
[edges]
Pays = { from = "Account", to = "Account", features = { fee = "float32" } }
[queries]
payees = "g.V('Account').outV('Pays').sample(5)"
"""
FILE = parse_graph_file(GRAPH)
CATALOG = apply_graph_file(MemoryLog(None, lambda: 1), FILE, 1, False)
ON_SAMPLES, ON_ALL = ModelKeys(((None, "payees"),)), ModelKeys()


def of_samples(factor=2, **options):
    return scaling_model(FILE, "payees", factor, **options).SerializeToString()


def of_all(graph=GRAPH, edge="Pays"):
    return MeanModel(parse_graph_file(graph).schema, edge).content


def with_nodes(*nodes, **weights):
    model = scaling_model(FILE, "payees", 2)
    model.graph.node[0].input[1] = "made"
    model.graph.node.extend(onnx.helper.make_node(*node) for node in nodes)
    model.graph.initializer.extend(onnx.numpy_helper.from_array(np.array(v), k) for k, v in weights.items())
    return model.SerializeToString()


def with_a_stage_that_reads_a_file():
    model, stage = onnx.load_model_from_string(of_all()), scaling_model(FILE, "payees", 2)
    onnx.external_data_helper.set_external_data(stage.graph.initializer[0], "weights.bin")
    tensors = [*model.graph.initializer, *(a.t for node in model.graph.node for a in node.attribute)]
    content = np.frombuffer(stage.SerializeToString(), np.uint8)
    tensors[0].CopyFrom(onnx.numpy_helper.from_array(content, tensors[0].name))
    return model.SerializeToString()


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        (of_samples, ON_ALL, "runs on samples, so it needs either query"),
        (of_all, ON_SAMPLES, "runs on the whole graph, so it takes no query"),
        (lambda: of_samples(format=5), ON_SAMPLES, "format version 5.*upgrade Helios"),
        (lambda: of_samples(format=5), ON_ALL, "format version 5.*upgrade Helios"),
        (lambda: of_samples(roles="ab"), ON_SAMPLES, "exported for the roles a, b"),
        (lambda: of_all(GRAPH.replace("age", "size")), ON_ALL, "takes Account.size as float32"),
        (lambda: of_all(GRAPH.replace("Pays", "Owes"), "Owes"), ON_ALL, "along Owes edges"),
        (lambda: b"PK\3\4 a PyTorch checkpoint", ON_ALL, "not an ONNX file"),
        (with_a_stage_that_reads_a_file, ON_ALL, "keeps a tensor in another file"),
        (lambda: with_nodes(("Gather", ["factor", "at"], ["made"]), at=[5]), ON_SAMPLES, "Gather"),
    ],
)
def test_a_file_is_refused_with_the_reason(content, keys, words):
    with pytest.raises(HeliosError, match=f"the model 'm' cannot be used: .*{words}"):
        check_upload("m", content(), keys, CATALOG)


def test_a_model_that_needs_too_much_memory_is_refused_from_another_process():
    nodes = ("Expand", ["factor", "size"], ["wide"]), ("ReduceMax", ["wide"], ["made"])
    with pytest.raises(InvalidInput, match=r"the model 'm' cannot be used.*(alloc|crashed)"):
        trial.try_upload("m", with_nodes(*nodes, size=[5 << 28]), ON_SAMPLES, CATALOG)


def test_a_graph_files_model_is_refused_by_its_path(tmp_path):
    file = parse_graph_file(GRAPH + '[models.m]\npath = "m.onnx"', tmp_path)
    with pytest.raises(InvalidInput, match=r"m\.onnx\) cannot be used: there is no such file"):
        with_checked_embeddings(file)
    (tmp_path / "m.onnx").write_bytes(of_samples())
    with pytest.raises(InvalidInput, match=r"m\.onnx\) cannot be used: .* needs either query"):
        with_checked_embeddings(file)


def test_a_new_feature_cannot_take_the_name_of_an_installed_models_input():
    log, content = MemoryLog(None, lambda: 1), of_samples(reads="Account.rev_Pays.Account.fee")
    catalog = apply_graph_file(log, FILE, 1, False)
    publish_catalog(log, changes.with_model(catalog, "m", write_model_file(log, content), ON_SAMPLES))

    def add(feature):
        file = parse_graph_file(GRAPH.replace("{ age", f'{{ {feature} = "float32", age'))
        apply_graph_file(log, file, 1, False, check_model=check_upload)

    with pytest.raises(Conflict, match=r"with this graph file, the model 'm' cannot be used.*Account\.fee"):
        add("fee")
    add("height")
