"""A model that a release saved opens whole, and still does its work."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import sklearn
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.utils import estimator_html_repr

from skbilevel.plot import ConvergenceDisplay, PenaltyDisplay, SampleWeightDisplay
from tests.releases.archive import (
    ARCHIVE,
    FOLDER,
    as_input,
    as_inputs,
    describe,
    differences,
    read_archive,
)

MODELS = {
    f"{path.parent.name}-{name}": model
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


def for_each(condition=lambda model: True):
    """Run a test on each of the stored models that meet the condition."""
    chosen = [pytest.param(m, id=name) for name, m in MODELS.items() if condition(m)]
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


def margins(model, X):
    return getattr(model, "decision_function", model.predict)(X)


@for_each()
def test_it_has_every_attribute_and_predicts_the_same(stored, loaded):
    record = stored.record
    assert differences(record["state"], loaded) == []
    for method, expected in record["predictions"].items():
        found = getattr(loaded, method)(as_input(record["new_rows"]))
        assert found.shape == np.shape(expected)
        if np.asarray(expected).dtype.kind == "f":
            assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
        else:
            assert_array_equal(found, expected)
    if "score" in record:
        inputs = as_inputs(record["arguments"])
        assert loaded.score(inputs["X"], inputs["y"]) == pytest.approx(record["score"])


@for_each()
def test_it_prints_and_clones(stored, loaded):
    # These read every parameter, so one that is newer than the file must have got a
    # value. The repr leaves out defaults, so it shows that this value is the default.
    assert repr(loaded) == stored.record["repr"]
    assert type(loaded).__name__ in estimator_html_repr(loaded)
    for model in (loaded, clone(loaded)):
        assert differences(stored.record["params"], model.get_params()) == []
    if has(stored, "result_"):
        assert repr(loaded.result_.status) in repr(loaded.result_)
    if has(stored, "best_estimator_"):
        best = clone(loaded.best_estimator_).set_params(**loaded.best_params_)
        assert repr(best) == repr(loaded.best_estimator_)


@for_each(lambda model: has(model, "result_"))
def test_its_course_and_its_penalties_are_drawn(stored, loaded):
    (line,) = ConvergenceDisplay.from_estimator(loaded, x="time").lines_
    assert_array_equal(line.get_xdata(), loaded.result_.history["time"])
    assert_array_equal(line.get_ydata(), loaded.cv_results_["mean_test_criterion"])
    points = PenaltyDisplay.from_estimator(loaded).points_
    assert_array_equal(points.get_xdata(), sorted(loaded.group_penalties_.values()))


@for_each(lambda model: has(model, "sample_weight_"))
def test_its_weights_are_drawn(stored, loaded):
    inputs = as_inputs(stored.record["arguments"])
    display = SampleWeightDisplay.from_estimator(loaded, inputs["X"], inputs["y"])
    drawn = np.concatenate(list(display.groups.values()))
    assert_allclose(np.unique(drawn), np.unique(loaded.sample_weight_))
    assert len(display.ax_.get_yticks()) == len(display.groups) + len(display.doubtful)


def refit(stored):
    """Return the stored model, and its clone fitted to the same data by this code."""
    old = load(stored, "pickle")
    new = clone(old).fit(**as_inputs(stored.record["arguments"]))
    names = stored.record["state"]["attributes"]
    assert [name for name in names if not hasattr(new, name)] == []
    if has(stored, "result_"):
        assert new.cv_results_.keys() >= old.cv_results_.keys()
        assert new.best_params_.keys() == old.best_params_.keys()
        assert new.group_penalties_.keys() == old.group_penalties_.keys()
        assert new.result_.history.keys() >= old.result_.history.keys()
        assert new.result_.oracle_calls.keys() >= old.result_.oracle_calls.keys()
    if has(stored, "best_estimator_"):
        assert type(new.best_estimator_) is type(old.best_estimator_)
    return old, new


@for_each(lambda model: not has(model, "sample_weight_"))
def test_its_clone_refits_to_the_same_answer(stored):
    old, new = refit(stored)
    record = stored.record
    share = NOISY_REFIT_TOLERANCE if record["is_noisy"] else REFIT_TOLERANCE
    if has(stored, "best_score_"):
        assert new.best_score_ == pytest.approx(old.best_score_, rel=SCORE_TOLERANCE)
    if predictions := record["predictions"]:
        expected = predictions.get("decision_function", predictions["predict"])
        found = margins(new, as_input(record["new_rows"]))
        assert_allclose(found, expected, rtol=0, atol=share * np.std(expected))
    else:
        # The criterion is flat at its minimum, so a penalty is less sure than a margin.
        assert_allclose(new.penalty_, old.penalty_, rtol=5 * share)


@for_each(lambda model: has(model, "sample_weight_"))
def test_its_clone_refits_to_the_model_of_its_own_weights(stored):
    # The weights themselves are not compared: a later release may learn better ones.
    new, inputs = refit(stored)[1], as_inputs(stored.record["arguments"])
    X, y, weights = inputs["X"], inputs["y"], new.sample_weight_
    if getattr(new.tune, "include_trusted", False):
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
