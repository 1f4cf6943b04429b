import numpy as np
import pytest

from app.common.errors import InvalidInput
from app.protocol.trial import Trial
from app.spec.patients import Patients
from app.spec.trial import stratum_name

AGE = {"name": "age", "min": 18, "max": 110, "cuts": [40, 65.5]}
SEX = {"name": "sex", "levels": ["F", "M"]}
BASE = {
    "id": "t",
    "arms": ["a", "b"],
    "covariates": [SEX, AGE],
    "outcome": {"type": "binary"},
    "sample_size": 100,
    "design": {"method": "complete"},
}


def trial(**changes):
    return Trial.parse(BASE | changes)


def faults(action, *arguments, **options):
    with pytest.raises(InvalidInput) as caught:
        action(*arguments, **options)
    return {fault.field: fault.message for fault in caught.value.faults}


def names(count):
    return [f"n{number}" for number in range(count)]


def factors(count, levels=2):
    return [{"name": name, "levels": names(levels)} for name in names(count)]


@pytest.mark.parametrize(
    ("key", "value", "field", "words"),
    [
        *[("id", bad, "id", "lower-case letters") for bad in ("T", "-t", "a b", "", "t\n")],
        ("title", " ", "title", "blank"),
        ("colour", "red", "colour", "not a known field"),
        ("arms", ["a"], "arms", "at least 2"),
        ("arms", ["a", " A"], "arms", "twice"),
        ("arms", ["a", 2], "arms.1", "must be text"),
        ("arms", ["a", "b\0"], "arms.1", "U+0000"),
        ("arms", ["a", "b\ud800"], "arms.1", "string"),
        ("arms", ["a", {"ratio": 2}], "arms.1.name", "required"),
        ("arms", ["a", {"name": "b", "ratio": 0}], "arms.1.ratio", "equal to 1"),
        ("arms", ["a", {"name": "b", "ratio": 1.5}], "arms.1.ratio", "integer"),
        ("sites", ["x", "X"], "sites", "twice"),
        ("sites", ["*"], "sites", "every site"),
        ("covariates", [SEX, SEX], "covariates", "twice"),
        ("covariates", [SEX | {"name": "Site"}], "covariates", "reserved"),
        ("covariates", [SEX | {"min": 0}], "covariates.0.levels", "not both"),
        ("covariates", [SEX | {"levels": []}], "covariates.0.levels", "at least 1"),
        ("covariates", [SEX | {"levels": ["f", "F"]}], "covariates.0.levels", "twice"),
        ("covariates", [SEX | {"levels": [False]}], "covariates.0.levels.0", "quotes"),
        ("covariates", [{"name": "x", "min": 0}], "covariates.0", "min and max"),
        ("covariates", [AGE | {"max": 18}], "covariates.0.max", "above min"),
        ("covariates", [AGE | {"max": float("nan")}], "covariates.0.max", "finite"),
        *[
            ("covariates", [AGE | {"cuts": cuts}], "covariates.0.cuts", "must rise")
            for cuts in ([18], [110], [50, 50], [60, 50])
        ],
        ("strata", ["height"], "strata", "'sex', 'age'"),
        ("strata", ["site"], "strata", "not allowed"),
        ("strata", ["sex", "SEX"], "strata", "twice"),
        ("outcome", {}, "outcome.type", "required"),
        ("outcome", {"type": "survival"}, "outcome.type", "'binary', 'continuous'"),
        ("outcome", {"type": "binary", "success": "Failure"}, "outcome.failure", "twice"),
        ("outcome", {"type": "binary", "better": "lower"}, "outcome.better", "not a known field"),
        ("outcome", {"type": "continuous"}, "outcome.better", "required"),
        ("outcome", {"type": "continuous", "better": "lower", "min": 1, "max": 1}, "outcome.max", "above"),
        ("sample_size", 0, "sample_size", "equal to 1"),
        *[("sample_size", bad, "sample_size", "integer") for bad in (True, "100", 1.5)],
        ("design", {"method": "dice"}, "design.method", "complete"),
        ("design", {"method": "complete", "seed": 1}, "design.seed", "not a known field"),
        ("monitoring", {"looks": [1], "peek": 1}, "monitoring.peek", "not a known field"),
    ],
)
def test_a_refusal_names_the_field_and_the_cause(key, value, field, words):
    [(found, message)] = faults(trial, **{key: value}).items()
    assert found == field
    assert words in message


@pytest.mark.parametrize(
    ("limit", "changes"),
    [
        (20, lambda n: {"arms": names(n)}),
        (100, lambda n: {"arms": ["a", {"name": "b", "ratio": n}]}),
        (100, lambda n: {"arms": ["a", "b" * n]}),
        (64, lambda n: {"id": "t" * n}),
        (500, lambda n: {"title": "t" * n}),
        (50, lambda n: {"covariates": factors(n)}),
        (2000, lambda n: {"sites": names(n)}),
        (2000, lambda n: {"covariates": factors(1, n)}),
        (1999, lambda n: {"covariates": [AGE | {"max": 9999, "cuts": list(range(20, 20 + n))}]}),
        (1000, lambda n: {"sites": names(n), "strata": ["site", "sex"]}),
        (10**6, lambda n: {"sample_size": n}),
        (10**15, lambda n: {"covariates": [AGE | {"max": n}]}),
    ],
)
def test_a_limit_is_accepted_and_one_more_is_refused(limit, changes):
    trial(**changes(limit))
    assert len(faults(trial, **changes(limit + 1))) == 1


def test_exploding_strata_are_refused_without_being_listed():
    assert "limit of 2,000" in faults(trial, covariates=factors(50, 10), strata=names(50))["strata"]


def test_a_numeric_stratifier_needs_cuts():
    assert "give it cuts" in faults(trial, covariates=[AGE | {"cuts": None}], strata=["age"])["strata"]


def test_strata_run_with_the_last_name_fastest_and_patients_land_in_theirs():
    found = trial(sites=["x", "y"], strata=["age", "site", "sex"])
    ages = {"<40": 20.0, "40 to <65.5": 50.0, ">=65.5": 70.0}
    assert found.stratum_labels == [{"age": a, "site": s, "sex": x} for a in ages for s in "xy" for x in "FM"]
    for position, stratum in enumerate(found.stratum_labels):
        patient = Patients.one(found, {"age": ages[stratum["age"]], "sex": stratum["sex"]}, stratum["site"])
        assert patient.stratum.tolist() == [position]
    assert found.stratum_levels[:, 6].tolist() == [1, 1, 0]
    assert stratum_name(found.stratum_labels[1]) == "age <40, site x, sex M"


def test_without_strata_there_is_one():
    assert (trial().stratum_count, trial().stratum_labels) == (1, [{}])


@pytest.mark.parametrize(("age", "level"), [(18, 0), (np.nextafter(40, 0), 0), (40, 1), (65.5, 2), (110, 2)])
def test_a_value_on_a_cut_goes_above_it(age, level):
    covariate = trial().covariates[1]
    assert covariate.level_of(covariate.read("age", age)) == level


def test_covariates_come_back_in_their_declared_spelling():
    assert trial().read_covariates({"age": 40, "sex": " f "}) == {"sex": "F", "age": 40.0}
    assert trial().read_covariates({"age": 40}, partial=True) == {"age": 40.0}


def test_every_fault_in_the_covariates_is_reported():
    found = faults(trial().read_covariates, {"sex": "X", "weight": 70})
    assert "'weight' is unknown" in found["covariates"]
    assert "'F', 'M'" in found["covariates.sex"]
    assert found["covariates.age"] == "is required; use a number from 18 to 110"


@pytest.mark.parametrize("age", [17.9, 110.1, "40", True, None, [40], float("nan"), float("inf"), 10**400])
def test_a_numeric_covariate_takes_only_a_number_in_its_range(age):
    assert "from 18 to 110" in faults(trial().read_covariates, {"sex": "F", "age": age})["covariates.age"]


def test_a_binary_outcome_is_read_by_its_labels_only():
    outcome = trial(outcome={"type": "binary", "success": "0", "failure": "dead"}).outcome
    assert [outcome.number(outcome.read("value", label)) for label in ("0", " DEAD")] == [1, 0]
    for value in (0, 1, True, "success", None):
        assert "'0', 'dead'" in faults(outcome.read, "value", value)["value"]


def test_a_continuous_outcome_keeps_to_its_range():
    outcome = trial(outcome={"type": "continuous", "better": "lower", "min": 0}).outcome
    assert (str(outcome.read("value", -0.0)), outcome.higher_is_better) == ("0.0", False)
    for value in (-1, 2e15, "3"):
        assert "from 0 to" in faults(outcome.read, "value", value)["value"]


def test_ratios_are_kept_in_lowest_terms():
    found = trial(arms=[{"name": "a", "ratio": 6}, {"name": "b", "ratio": 2}])
    assert (found.ratios.tolist(), found.shares.tolist()) == ([3, 1], [[0.75], [0.25]])


def test_the_stored_document_has_the_defaults_and_reads_back_the_same():
    document = trial().document()
    assert document["outcome"] == {"type": "binary", "success": "success", "failure": "failure"}
    assert Trial.parse(document).document() == document


@pytest.mark.parametrize(("size", "warned"), [(59, True), (60, False)])
def test_strata_that_the_sample_cannot_fill_get_a_warning(size, warned):
    warnings = trial(strata=["sex", "age"], sample_size=size).warnings()
    assert any("6 strata" in warning for warning in warnings) == warned


@pytest.mark.parametrize(
    ("limits", "warned"), [({}, True), ({"min": 0}, False), ({"min": 0, "max": 9}, False)]
)
def test_a_continuous_outcome_with_no_range_gets_a_warning(limits, warned):
    defined = trial(
        outcome={"type": "continuous", "better": "lower", **limits}, design={"method": "complete"}
    )
    assert any("no range" in warning for warning in defined.warnings()) == warned


@pytest.mark.parametrize(
    ("sites", "warned"),
    [(["Leeds, York"], True), (["Leeds; York", "Hull"], True), (["Leeds, UK", "Cork, Ireland"], False)],
)
def test_a_name_that_looks_like_a_list_gets_a_warning(sites, warned):
    assert any("counts as one" in warning for warning in trial(sites=sites).warnings()) == warned
