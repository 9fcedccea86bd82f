import pytest

from helios import InvalidInput, limits
from helios.graph_file import parse_graph_file, read_graph_file
from helios.schema.durations import duration_text, parse_duration
from tests.graphs import SHOP

UNSAFE_NAMES = ["", "..", "../up", "a/b", "a.b", "a b", "-flag", "^shop", "shop\\n", "é", "x" * 65]


def edited(old, new):
    assert old in SHOP
    return SHOP.replace(old, new, 1)


def test_defaults():
    schema = parse_graph_file('graph.name = "g"\n[vertices.A]\n[edges.E]\nfrom = "A"\nto = "A"').schema
    assert (schema.time_unit, schema.salt, schema.clock, schema.partitions) == ("s", 0, "wall", 8)
    assert schema.max_future_us == 86_400 * 10**6 and schema.vertices["A"].id == "int"
    edge = schema.edges["E"]
    assert (edge.directed, edge.kind, edge.id, edge.ttl_us) == (True, "event", None, None)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("partitions =", "partitons =", "[graph] unknown key 'partitons'; did you mean 'partitions'?"),
        ("[edges.Click]", "[edge.Click]", "unknown key 'edge'; did you mean 'edges'?"),
        ("directed =", "direct =", "[edges.CoPurchase] unknown key 'direct'; did you mean 'directed'?"),
        ('id = "string"', 'ID = "string"', "[vertices.User] unknown key 'ID'; did you mean 'id'?"),
        ('name = "shop"', "", "[graph] name is missing"),
        ('name = "shop"', "name = shop", "line 3"),
        ("partitions = 4", 'partitions = "4"', "partitions must be a whole number, not '4'"),
        ("partitions = 4", "partitions = true", "partitions must be a whole number"),
        ("partitions = 4", f"partitions = {limits.MAX_PARTITIONS + 1}", "between 1 and 1024"),
        ("partitions = 4", 'time_unit = "sec"', "time_unit cannot be 'sec'"),
        ("partitions = 4", "max_future = 5", "max_future: 5 is not a duration"),
        ('id = "string"', 'id = "str"', "did you mean 'string'?"),
        (
            'to = "Item"',
            'to = "item"',
            "[edges.Click] to = 'item' has no [vertices] table; did you mean 'Item'?",
        ),
        ('"float16[3]"', '"float64[3]"', "[vertices.User.features] taste cannot be 'float64[3]'"),
        ('"float16[3]"', '"float16[0]"', "taste cannot be"),
        ('"float16[3]"', f'"float16[{limits.MAX_FEATURE_BYTES // 2}]"', "128 KiB in all"),
        ('age = "float32"', ", ".join(f'f{n} = "int64"' for n in range(limits.MAX_FEATURES)), "256 features"),
        ('kind = "state"', 'kind = "state"\nid = "int"', "takes no id"),
        ('kind = "state"', 'ttl = "3 weeks"', "[edges.Follows] ttl: '3 weeks' is not a duration"),
        ("directed = false", 'directed = false\npartition = "source"', 'partition must be "both"'),
        ("outV('Click')", "outV('Clik')", "[queries] recommend: column 18: unknown edge type 'Clik'"),
        ("[queries]", '[models.m]\npath = "m"\nquery = "recomend"\n[queries]', "did you mean 'recommend'?"),
        ("[queries]", '[models.m]\npath = "m"\nqueries = {}\n[queries]', "[models.m] needs either query"),
        (
            "[queries]",
            '[models.m]\npath = "m"\nwindow = "2m"\n[queries]',
            "[models.m] window can be up to 1m",
        ),
        ("[queries]", '[models.m]\npath = "m"\nwindow = 2\n[queries]', "[models.m] window: 2 is not a dur"),
        ("[queries]", '[models.m]\nquery = "recommend"\npublish = true\n[queries]', "publish is for a model"),
        ("[queries]", "[kafka]\nacks = [1]\n[queries]", "[kafka] acks must be text"),
        ("[queries]", "[topics]\nreplicas = 3\n[queries]", "did you mean 'replication'?"),
        ("[queries]", "[topics]\nreplication = 0\n[queries]", "[topics] replication must be between 1"),
        ("[queries]", "[topics.config]\nretention.ms = 5\n[queries]", "retention.ms is set by Helios"),
        ("[queries]", '[topics.config]\n"retention.bytes" = 5\n[queries]', "retention.bytes is set by"),
        ("[queries]", '[topics.config]\ncleanup.policy = "compact"\n[queries]', "cleanup.policy is set by"),
        (
            "[queries]",
            "[topics.config]\nunclean.leader.election.enable = true\n[queries]",
            "lose acknowledged",
        ),
        ("[queries]", "[topics.config]\nmax.message.bytes = 1000\n[queries]", "at least 8388608"),
        ("[queries]", "[topics.config]\na.b = [1]\n[queries]", "[topics.config] a.b must be text"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named_with_its_place(old, new, message):
    with pytest.raises(InvalidInput) as caught:
        parse_graph_file(edited(old, new))
    assert message in str(caught.value)


@pytest.mark.parametrize("name", UNSAFE_NAMES)
def test_a_name_that_is_unsafe_in_a_topic_path_or_route_is_refused(name):
    for old, new in [
        ('name = "shop"', f'name = "{name}"'),
        ("[edges.Pays]", f'[edges."{name}"]'),
        ("[vertices.Item]", f'[vertices."{name}"]'),
        ("recommend =", f'"{name}" ='),
        ("age =", f'"{name}" ='),
    ]:
        with pytest.raises(InvalidInput, match=r"is not a valid [a-z ]+ name"):
            parse_graph_file(edited(old, new))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_from_a_windows_editor_reads_the_same(tmp_path, encoding):
    (tmp_path / "g.toml").write_bytes(SHOP.replace("\n", "\r\n").encode(encoding))
    assert read_graph_file(tmp_path / "g.toml") == parse_graph_file(SHOP)


def test_an_unreadable_file_is_named(tmp_path):
    with pytest.raises(InvalidInput, match=r"cannot read the graph file .*g\.toml: No such file"):
        read_graph_file(tmp_path / "g.toml")
    (tmp_path / "g.toml").write_bytes(b"\n# caf\xe9")
    with pytest.raises(InvalidInput, match=r"g\.toml line 2: not UTF-8"):
        read_graph_file(tmp_path / "g.toml")


def test_kafka_properties_need_no_quotes_and_models_are_beside_the_file(tmp_path):
    extra = (
        '[kafka]\nsasl.mechanism = "PLAIN"\n"linger.ms" = 5\n[models.m]\npath = "m.onnx"\nquery = "recommend"'
    )
    file = parse_graph_file(SHOP + extra, tmp_path)
    assert file.kafka == {"sasl.mechanism": "PLAIN", "linger.ms": 5}
    assert file.models["m"].path == tmp_path / "m.onnx"


def test_topic_settings_become_text_as_kafka_spells_it():
    table = '[topics]\nconfig = { "min.insync.replicas" = 2, preallocate = true, min.cleanable.dirty.ratio = 0.1 }'
    config = {"min.insync.replicas": "2", "preallocate": "true", "min.cleanable.dirty.ratio": "0.1"}
    assert parse_graph_file(SHOP + table).topics == (None, config)


@pytest.mark.parametrize(("text", "seconds"), [("90s", 90), ("15m", 900), ("1.5h", 5400), ("0.25s", 0.25)])
def test_durations(text, seconds):
    assert parse_duration(text) == parse_duration(duration_text(parse_duration(text))) == seconds * 10**6


def _model_at(url):
    return parse_graph_file(f"""
        graph.name = "g"
        vertices.A = {{}}
        edges.E = {{ from = "A", to = "A" }}
        queries.q = "g.V('A').outV('E').sample(2)"
        models.m = {{ path = "m.onnx", query = "q", url = {url!r} }}
    """).models["m"]


@pytest.mark.parametrize(
    "url", ["http://host:8000/v2/models/m", "https://ann:secret@[::1]/team/v2/models/m.1/versions/3"]
)
def test_a_model_may_name_its_server(url):
    assert _model_at(url).url == url


@pytest.mark.parametrize(
    ("url", "reason"),
    [
        (["http://ann:secret@host/v2/models/m"], "must be text"),
        ("ann:secret@host/v2/models/m", "must start with http"),
        ("grpc://ann:secret@host/v2/models/m", "must start with http"),
        ("http://ann:secret@/v2/models/m", "needs a host"),
        ("http://ann:secret/v2/models/m", "needs a host"),
        ("http://ann:secret@[host/v2/models/m", "needs a host"),
        ("http://ann:secret@host:99999/v2/models/m", "port"),
        ("http://ann:secret@host /v2/models/m", "spaces"),
        ("http://host/v2/models/m?key=secret", "cannot hold ?"),
        ("http://ann:secret@host", "must end in"),
        ("http://ann:secret@host/v2/models/m/infer", "must end in"),
        ("http://ann:secret@host/v2/models/m/versions/", "must end in"),
    ],
)
def test_a_bad_url_is_refused_without_being_shown(url, reason):
    with pytest.raises(InvalidInput, match=r"\[models\.m\] url") as refused:
        _model_at(url)
    assert reason in str(refused.value)
    assert "secret" not in str(refused.value)
