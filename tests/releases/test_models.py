"""A model that a release saved opens whole, and still does its work."""

import pickle
import pkgutil
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import sklearn
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.utils import estimator_html_repr

from skbilevel.plot import (
    ContributionDisplay,
    ConvergenceDisplay,
    NoiseMatrixDisplay,
    PenaltyDisplay,
    SampleWeightDisplay,
    TermDisplay,
)
from tests.releases.archive import (
    ARCHIVE,
    FOLDER,
    additive_step,
    as_dense,
    as_input,
    as_inputs,
    describe,
    differences,
    full_name,
    read_archive,
    reports,
)
from tests.releases.user_code import Gamma

MODELS = {
    (path.parent.name, name): model
    for path in sorted(FOLDER.glob(f"*/{ARCHIVE}"))
    for name, model in read_archive(path).items()
}
NO_FILES = pytest.mark.skip(
    reason=f"No release has stored models under scikit-learn {sklearn.__version__}, "
    "and it does not load those of other versions; see docs/compatibility.rst."
)
# A refit may take another path to the same flat minimum: a tol ten times as tight moves
# the predictions by up to 2% of their spread. Mini-batches end farther from it.
REFIT_TOLERANCE, NOISY_REFIT_TOLERANCE = 0.03, 0.05
SCORE_TOLERANCE = 0.005


def has(model, attribute):
    return attribute in model.record["state"]["attributes"]


def for_each(condition=lambda model: True, is_costly=False):
    """Run a test on each of the stored models that meet the condition.

    If several releases stored a case, a costly test is slow for all but one of them.
    """
    chosen, seen = [], set()
    for (release, name), model in MODELS.items():
        if condition(model):
            marks = [pytest.mark.slow] if is_costly and name in seen else []
            chosen.append(pytest.param(model, id=f"{release}-{name}", marks=marks))
            seen.add(name)
    skipped = [pytest.param(None, id="none", marks=NO_FILES)]
    return pytest.mark.parametrize("stored", chosen if MODELS else skipped)


def load(stored, file_format):
    written_by = stored.record["numpy"]
    if int(np.__version__.split(".")[0]) < int(written_by.split(".")[0]):
        pytest.skip(f"This NumPy is too old to load the arrays of NumPy {written_by}.")
    if file_format == "pickle":
        return pickle.loads(stored.pickle)
    # The list that a user of that release wrote down, not one read from the file.
    return skops.io.loads(stored.skops, trusted=stored.record["trusted"])


@pytest.fixture(params=["pickle", "skops"])
def loaded(request, stored):
    return load(stored, request.param)


# The first test of the models finds the same state in both formats.
@pytest.fixture(params=["pickle", pytest.param("skops", marks=pytest.mark.slow)])
def to_show(request, stored):
    return load(stored, request.param)


def margins(model, X):
    return getattr(model, "decision_function", model.predict)(X)


@pytest.mark.parametrize(
    "release",
    sorted(FOLDER.glob("*/interface.json")),
    ids=lambda path: path.parent.name,
)
def test_the_stored_classes_are_in_their_modules(release):
    # This needs only the records, so it runs under any version of scikit-learn.
    models = read_archive(min(release.parent.glob("*.tar.xz"))).values()
    trusted = {name for model in models for name in model.record["trusted"]}
    own = sorted(name for name in trusted if name.startswith("skbilevel."))
    assert "skbilevel.search.BilevelSearchCV" in own
    assert [full_name(pkgutil.resolve_name(name)) for name in own] == own


@for_each()
def test_it_has_every_attribute_and_predicts_the_same(stored, loaded):
    record = stored.record
    assert differences(record["state"], loaded) == []
    for method, expected in record["predictions"].items():
        found = as_dense(getattr(loaded, method)(as_input(record["new_rows"])))
        assert found.shape == np.shape(expected)
        if found.dtype == np.float32:
            assert_allclose(found, expected, rtol=1e-6, atol=1e-12)
        elif np.asarray(expected).dtype.kind == "f":
            assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
        else:
            assert_array_equal(found, expected)
    if "score" in record:
        inputs = as_inputs(record["arguments"])
        assert loaded.score(inputs["X"], inputs["y"]) == pytest.approx(record["score"])


@for_each(lambda model: "terms" in model.record)
def test_its_terms_and_their_deviations_are_the_same(stored, to_show):
    rows = as_input(stored.record["new_rows"])
    both = to_show.predict_terms(rows, return_std=True)
    for found, expected in zip(both, stored.record["terms"], strict=True):
        assert list(found) == list(expected)
        for term, values in expected.items():
            assert_allclose(found[term], values, rtol=1e-9, atol=1e-12, err_msg=term)


@for_each(lambda model: "names_out" in model.record)
def test_its_columns_have_the_same_names(stored, to_show):
    names = additive_step(to_show).get_feature_names_out()
    assert names.tolist() == stored.record["names_out"]


@for_each(lambda model: "schema" in model.record)
def test_its_schema_is_the_same(stored, to_show):
    assert additive_step(to_show).schema_ == stored.record["schema"]


@for_each(lambda model: "reports" in model.record)
def test_its_summary_intervals_and_term_tables_are_the_same(stored, to_show):
    found = reports(to_show, as_input(stored.record["new_rows"]))
    for title, table in stored.record["reports"].items():
        for name, expected in table.items():
            own, place = found[title][name], f"{title}: {name}"
            if np.asarray(expected).dtype.kind == "f":
                assert_allclose(own, expected, rtol=1e-9, atol=1e-12, err_msg=place)
            else:
                assert own == expected, place


@for_each(lambda model: "has_sql" in model.record)
def test_its_query_gives_the_stored_predictions(stored):
    model, rows = load(stored, "pickle"), as_input(stored.record["new_rows"])
    predictions = stored.record["predictions"]
    expected = np.array(predictions.get("predict_proba", predictions["predict"]))
    table = pd.DataFrame(rows).set_axis(list(model.schema_), axis=1)
    with closing(sqlite3.connect(":memory:")) as database:
        table.to_sql("new_rows", database, index=False)
        found = pd.read_sql(model.to_sql("new_rows"), database)["prediction"]
    assert_allclose(found, expected.reshape(len(rows), -1)[:, -1], rtol=0, atol=1e-6)


@for_each(is_costly=True)
def test_it_prints_and_clones(stored, to_show):
    # These read every parameter, so one that is newer than the file must have got a
    # value. The repr leaves out defaults, so it shows that this value is the default.
    assert repr(to_show) == stored.record["repr"]
    assert type(to_show).__name__ in estimator_html_repr(to_show)
    for model in (to_show, clone(to_show)):
        assert differences(stored.record["params"], model.get_params()) == []
    if has(stored, "result_"):
        assert repr(to_show.result_.status) in repr(to_show.result_)
    if has(stored, "best_estimator_"):
        best = clone(to_show.best_estimator_).set_params(**to_show.best_params_)
        assert repr(best) == repr(to_show.best_estimator_)


@for_each(lambda model: has(model, "result_"), is_costly=True)
@pytest.mark.slow
def test_its_course_and_its_penalties_are_drawn(stored, to_show):
    (line,) = ConvergenceDisplay.from_estimator(to_show, x="time").lines_
    assert_array_equal(line.get_xdata(), to_show.result_.history["time"])
    assert_array_equal(line.get_ydata(), to_show.cv_results_["mean_test_criterion"])
    points = PenaltyDisplay.from_estimator(to_show).points_
    assert_array_equal(points.get_xdata(), sorted(to_show.group_penalties_.values()))


@for_each(lambda model: has(model, "half_life_"))
def test_its_weights_are_drawn_over_time(stored, to_show):
    line, _ = SampleWeightDisplay.from_estimator(to_show).ax_.lines
    assert_allclose(line.get_ydata(), to_show.sample_weight_)


@for_each(lambda model: has(model, "sample_weight_") and not has(model, "half_life_"))
@pytest.mark.slow
def test_its_weights_are_drawn(stored, to_show):
    inputs = as_inputs(stored.record["arguments"])
    display = SampleWeightDisplay.from_estimator(to_show, inputs["X"], inputs["y"])
    drawn = np.concatenate(list(display.groups.values()))
    assert_allclose(np.unique(drawn), np.unique(to_show.sample_weight_))
    assert len(display.ax_.get_yticks()) == len(display.groups) + len(display.doubtful)


@for_each(lambda model: has(model, "noise_matrix_"))
def test_its_noise_matrix_is_drawn(stored, to_show):
    display, matrix = NoiseMatrixDisplay.from_estimator(to_show), to_show.noise_matrix_
    is_wrong = ~np.eye(len(matrix), dtype=bool)
    assert_array_equal(display.im_.get_array()[is_wrong], matrix[is_wrong])
    labels = [label.get_text() for label in display.ax_.get_xticklabels()]
    assert labels == [str(y) for y in np.unique(stored.record["arguments"]["y"])]


@for_each(lambda model: "reports" in model.record, is_costly=True)
@pytest.mark.slow
def test_its_terms_and_one_rows_contributions_are_drawn(stored, to_show):
    record = stored.record
    inputs, rows = as_inputs(record["arguments"]), as_input(record["new_rows"])
    display = TermDisplay.from_estimator(to_show, inputs["X"], inputs["y"])
    names = record["reports"]["summary"]["term"]
    assert sorted(effect.name for effect in display.effects) == sorted(names)
    first = getattr(to_show, "classes_", [0])[0]
    bars = ContributionDisplay.from_estimator(to_show, rows[:1], target=first)
    expected = [np.ravel(values)[0] for values in record["terms"][0].values()]
    assert_allclose(list(bars.contributions.values()), expected, atol=1e-12)


@for_each(
    lambda model: "terms" in model.record and has(model, "result_"), is_costly=True
)
@pytest.mark.slow
def test_its_terms_are_drawn(stored, to_show):
    inputs = as_inputs(stored.record["arguments"])
    display = TermDisplay.from_estimator(to_show, inputs["X"], inputs["y"])
    contributions = stored.record["terms"][0]
    assert [effect.name for effect in display.effects] == list(contributions)
    assert len(display.axes_) == len(contributions)
    # The curve of the first column passes through the stored contributions. They lie
    # between its points, where a straight line is close to the curve.
    rows = as_input(stored.record["new_rows"])
    first = rows[:, 0] if isinstance(rows, np.ndarray) else rows["a"].to_numpy()
    (curve,) = (e for e in display.effects if e.name in {"a", "x0", "smooth__a"})
    (grid,) = curve.grid_values
    is_inside = (grid[0] <= first) & (first <= grid[-1])
    drawn = np.interp(first[is_inside], grid, curve.effect[:, 0])
    expected = np.reshape(contributions[curve.name], (len(first), -1))[is_inside, 0]
    assert_allclose(drawn, expected, rtol=0, atol=0.01 * np.ptp(expected))


def refit(stored):
    """Return the stored model, and its clone fitted to the same data by this code."""
    old = load(stored, "pickle")
    new = clone(old).fit(**as_inputs(stored.record["arguments"]))
    names = stored.record["state"]["attributes"]
    assert [name for name in names if not hasattr(new, name)] == []
    if has(stored, "result_"):
        assert new.cv_results_.keys() >= old.cv_results_.keys()
        # Release 709dc0d set `dual` by mistake where scikit-learn deprecates it.
        assert new.best_params_.keys() == old.best_params_.keys() - {"dual"}
        assert new.group_penalties_.keys() == old.group_penalties_.keys()
        assert new.result_.history.keys() >= old.result_.history.keys()
        assert new.result_.oracle_calls.keys() >= old.result_.oracle_calls.keys()
    if has(stored, "best_estimator_"):
        assert type(new.best_estimator_) is type(old.best_estimator_)
    return old, new


def tunes_terms(model):
    tune = getattr(model, "tune", None)
    by = getattr(tune, "by", None)
    is_by_term = tune == "term_penalty" or (isinstance(by, str) and by == "term")
    return is_by_term and not model.best_estimator_[-1].get_params().get("l1_ratio")


def is_transformer(model):
    return "transform" in model.record["predictions"]


@for_each(is_transformer)
def test_its_clone_refits_to_the_same_columns(stored):
    assert (
        refit(stored)[1].get_feature_names_out().tolist() == stored.record["names_out"]
    )


@for_each(lambda model: "reports" in model.record, is_costly=True)
@pytest.mark.slow
def test_its_clone_refits_to_a_like_additive_model(stored):
    # A later release may find other pairs, or smooth the terms otherwise.
    rows = as_input(stored.record["new_rows"])
    old, new = (margins(model, rows).ravel() for model in refit(stored))
    assert np.corrcoef(new, old)[0, 1] > 0.95


@for_each(
    lambda model: (
        not (
            has(model, "sample_weight_")
            or is_transformer(model)
            or "reports" in model.record
        )
    ),
    is_costly=True,
)
def test_its_clone_refits_to_the_same_answer(stored):
    old, new = refit(stored)
    record = stored.record
    share = NOISY_REFIT_TOLERANCE if record["is_noisy"] else REFIT_TOLERANCE
    if tunes_terms(old):
        # Its score was optimistic, and the folds now move its penalties further. So
        # it is the stored penalties that must give the stored model.
        inputs = as_inputs(record["arguments"])
        rows = as_input(record["new_rows"])
        expected = margins(old, rows)
        assert np.corrcoef(margins(new, rows).ravel(), expected.ravel())[0, 1] > 0.95
        # A pair of categories now lacks the combinations that no row has.
        if "sample_weight" not in inputs and new.penalty_.shape == old.penalty_.shape:
            again = clone(old.best_estimator_).fit(inputs["X"], inputs["y"])
            assert_allclose(
                margins(again, rows), expected, atol=share * np.std(expected)
            )
        return
    if has(stored, "best_score_"):
        # The releases up to 709dc0d reported half of a user's own deviance.
        is_halved = isinstance(getattr(old.estimator, "loss", None), Gamma)
        expected = old.best_score_ * (2 if is_halved else 1)
        assert new.best_score_ == pytest.approx(expected, rel=SCORE_TOLERANCE)
    if predictions := record["predictions"]:
        expected = predictions.get("decision_function", predictions["predict"])
        found = margins(new, as_input(record["new_rows"]))
        assert_allclose(found, expected, rtol=0, atol=share * np.std(expected))
    else:
        # The criterion is flat at its minimum, so a penalty is less sure than a margin.
        assert_allclose(new.penalty_, old.penalty_, rtol=5 * share)


@for_each(
    lambda model: has(model, "sample_weight_") and has(model, "best_estimator_"),
    is_costly=True,
)
def test_its_clone_refits_to_the_model_of_its_own_weights(stored):
    # The weights themselves are not compared: a later release may learn better ones.
    new, inputs = refit(stored)[1], as_inputs(stored.record["arguments"])
    X, y, weights = inputs["X"], inputs["y"], new.sample_weight_
    tunes = new.tune if isinstance(new.tune, list) else [new.tune]
    if any(getattr(tune, "include_trusted", False) for tune in tunes):
        X, y = np.vstack([X, inputs["X_val"]]), np.concatenate([y, inputs["y_val"]])
        weights = np.concatenate([weights, np.ones(len(inputs["y_val"]))])
    independent = clone(new.best_estimator_).fit(X, y, sample_weight=weights)
    rows = as_input(stored.record["new_rows"])
    expected = margins(independent, rows)
    assert_allclose(margins(new, rows), expected, rtol=0, atol=1e-3 * expected.std())


def test_the_comparison_finds_what_is_lost_and_allows_what_is_added():
    def make(**changes):
        state = {
            "coef_": np.array([1.0, np.nan]),
            "calls_": {"hvp": 1, 2: 3},
            "steps": [("last", SimpleNamespace(status="course"))],
        }
        return SimpleNamespace(**state | changes)

    def places(**changes):
        found = differences(describe(make()), make(**changes))
        return [each.split()[0] for each in found]

    assert places(new=0, calls_={"hvp": 1, 2: 3, "new": 0}) == []
    assert places(coef_=np.array([1.0, 2.0])) == ["model.coef_"]
    assert places(coef_=[1.0, np.nan]) == ["model.coef_"]
    assert places(calls_={"hvp": 1, "2": 3}) == ["model.calls_[2]"]
    assert places(steps=[]) == ["model.steps"]
    assert places(steps=[("last", None)]) == ["model.steps[0][1]"]
    assert places(steps=[("last", SimpleNamespace())]) == ["model.steps[0][1].status"]
