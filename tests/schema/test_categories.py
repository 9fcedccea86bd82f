import pytest

from helios.errors import Conflict, InvalidInput
from helios.graph_file import parse_graph_file
from helios.schema.evolution import evolve

JOBS = '{ values = ["baker", "nurse"] }'


def schema_with(job, before=""):
    return parse_graph_file(
        f'[graph]\nname = "g"\n[vertices.A]\nfeatures = {{ {before}age = "int64", job = {job} }}'
    ).schema


def test_a_category_is_one_int64_with_values_or_buckets():
    listed, hashed = (schema_with(job).vertices["A"].features["job"] for job in (JOBS, "{ buckets = 9 }"))
    assert (listed.dtype, listed.shape, listed.values, listed.buckets) == ("int64", (), ("baker", "nurse"), 0)
    assert (hashed.dtype, hashed.shape, hashed.values, hashed.buckets) == ("int64", (), (), 9)


@pytest.mark.parametrize(
    ("job", "reason"),
    [
        ("{}", "[vertices.A.features.job] a category needs either values or buckets"),
        ('{ values = ["a"], buckets = 3 }', "not both"),
        ("{ bucket = 3 }", "'buckets'"),
        ("{ values = [] }", "values is empty"),
        ('{ values = "a" }', "values must be a list"),
        ('{ values = ["a", 1234] }', "must be text in quotes, not 1234"),
        ('{ values = ["a", ""] }', "empty text"),
        ('{ values = ["a", "b", "a"] }', "values has 'a' twice"),
        (f"{{ values = {['é' * 513]} }}", "longer than 1,024 bytes"),
        (f"{{ values = {[f'{n:01000}' for n in range(300)]} }}", "256 KiB in all"),
        ("{ buckets = 0 }", "between 1 and 16777216"),
        ("{ buckets = 16777217 }", "between 1 and 16777216"),
        ("{ buckets = true }", "must be a whole number"),
        ('"string"', "Text is a category"),
        ('["a", "b"]', "Text is a category"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_category_is_refused(job, reason):
    with pytest.raises(InvalidInput) as refused:
        schema_with(job)
    assert reason in str(refused.value)


def test_values_may_be_added_at_the_end_and_the_feature_stays_in_its_place():
    stored = schema_with(JOBS)
    edited = schema_with('{ values = ["baker", "nurse", "cook"] }', before='new = "float16", ')
    job = evolve(stored, edited).vertices["A"].features["job"]
    assert job.values == ("baker", "nurse", "cook")
    assert job.offset == stored.vertices["A"].features["job"].offset


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        (JOBS, '{ values = ["nurse", "baker"] }', "'baker' as 1, and value 1 is now 'nurse'"),
        (JOBS, '{ values = ["baker", "cook", "nurse"] }', "'nurse' as 2, and value 2 is now 'cook'"),
        (JOBS, '{ values = ["baker"] }', "'nurse' as 2, and value 2 is now missing"),
        (JOBS, "{ buckets = 2 }", "stored as a category of listed values"),
        (JOBS, '"int64"', "stored as a category of listed values"),
        ('"int64"', JOBS, "stored as int64"),
        ("{ buckets = 2 }", "{ buckets = 3 }", "stored as a category of 2 buckets"),
        ("{ buckets = 2 }", JOBS, "stored as a category of 2 buckets"),
    ],
)
def test_no_other_edit_may_change_what_the_numbers_mean(old, new, reason):
    with pytest.raises(Conflict, match=reason):
        evolve(schema_with(old), schema_with(new))
