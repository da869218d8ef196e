import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import (
    LinearRegression,
    LogisticRegression,
    LogisticRegressionCV,
    Ridge,
)
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    PredefinedSplit,
    cross_val_score,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skbilevel import BilevelSearchCV, PenalizedClassifier, Penalty
from tests.samples import (
    KINDS,
    LOGISTIC_PARAMETER,
    make,
    output,
    reference_losses,
    with_penalty,
)


@pytest.mark.parametrize(
    "backend", ["aid", pytest.param("f2ba", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("kind", KINDS)
def test_one_penalty_is_as_good_as_a_grid(kind, backend):
    estimator, X, y = make(kind)
    splits = list(KFold(3).split(X))
    search = BilevelSearchCV(estimator, backend=backend, cv=splits).fit(X, y)
    grid = [
        reference_losses(estimator, X, y, a, splits) for a in np.logspace(-2, 2, 25)
    ]
    losses = reference_losses(estimator, X, y, search.penalty_, splits)
    assert search.result_.success
    assert losses.mean() <= np.mean(grid, axis=1).min() * (1 + 1e-4)
    assert search.best_score_ == pytest.approx(-losses.mean(), rel=1e-6)
    row = pd.DataFrame(search.cv_results_).iloc[search.best_index_]
    assert_allclose([row[f"split{k}_test_score"] for k in range(3)], -losses, rtol=1e-4)
    assert row["params"] == search.best_params_
    assert type(search.best_estimator_) is type(estimator)


@pytest.mark.filterwarnings("ignore:The best penalty")
@pytest.mark.parametrize("signal_scale", [1e-4, 1e4])
def test_finds_the_lower_minimum_among_columns_of_other_scales(signal_scale, rng):
    X = rng.normal(size=(200, 21))
    y = 2 * X[:, 0] + 0.3 * X[:, 1] + rng.normal(size=200)
    X[:, 0] *= signal_scale
    splits = list(KFold(3).split(X))
    grid = [
        reference_losses(Ridge(), X, y, a, splits) for a in np.logspace(-10, 10, 41)
    ]
    search = BilevelSearchCV(Ridge(), cv=splits).fit(X, y)
    assert -search.best_score_ <= np.mean(grid, axis=1).min() * (1 + 1e-4)


@pytest.mark.parametrize(
    "tune", ["penalty", "feature_penalty", Penalty(unpenalized=[0])]
)
@pytest.mark.parametrize("kind", KINDS)
def test_a_clone_of_the_best_estimator_fits_the_same_model(kind, tune):
    estimator, X, y = make(kind)
    search = BilevelSearchCV(estimator, tune).fit(X, y)
    again = clone(search.best_estimator_).set_params(**search.best_params_).fit(X, y)
    assert_allclose(search.best_estimator_.coef_, again.coef_, atol=1e-6)
    assert_allclose(output(search, X), output(again, X), atol=1e-6)
    assert search.score(X, y) == pytest.approx(again.score(X, y))


@pytest.mark.parametrize(
    "settings",
    [
        {"fit_intercept": False},
        {"class_weight": "balanced"},
        {"class_weight": {0: 1, 1: 3}},
        {"solver": "liblinear", "tol": 1e-9},
        {"solver": "liblinear", "intercept_scaling": 0.3, "tol": 1e-9},
    ],
)
@pytest.mark.filterwarnings("ignore:.*(liblinear|intercept_scaling).* was deprecated")
def test_the_estimators_settings_hold(settings):
    estimator, X, y = make("binary")
    search = BilevelSearchCV(estimator.set_params(**settings)).fit(X, y)
    expected = with_penalty(estimator, search.penalty_[0])
    scores = cross_val_score(expected, X, y, scoring="neg_log_loss")
    assert search.best_score_ == pytest.approx(scores.mean(), rel=1e-6)
    assert_allclose(output(search, X), output(expected.fit(X, y), X), atol=1e-6)


@pytest.mark.filterwarnings("ignore:The best penalty")
@pytest.mark.parametrize("kind", KINDS)
def test_a_held_out_set_is_a_predefined_split_with_a_refit_on_x(kind, rng):
    estimator, X, y = make(kind)
    weights = rng.uniform(0.5, 2, len(y))
    held = {"X_val": X[70:], "y_val": y[70:], "sample_weight_val": weights[70:]}
    tune = Penalty(bounds=(1e-2, 1e3))
    search = BilevelSearchCV(estimator, tune, tol=1e-7)
    search.fit(X[:70], y[:70], weights[:70], **held)
    split = PredefinedSplit(np.where(np.arange(len(y)) < 70, -1, 0))
    expected = clone(search).set_params(cv=split).fit(X, y, weights)
    assert search.n_splits_ == 1
    assert search.best_score_ == pytest.approx(expected.best_score_, rel=1e-7)
    refit = clone(search.best_estimator_).fit(X[:70], y[:70], weights[:70])
    assert_allclose(output(search, X), output(refit, X), atol=1e-6)


def test_scoring_is_reported_and_picks_the_point():
    estimator, X, y = make("binary")
    search = BilevelSearchCV(estimator, scoring="roc_auc").fit(X, y)
    expected = [
        cross_val_score(
            clone(estimator).set_params(**p), X, y, scoring="roc_auc"
        ).mean()
        for p in search.cv_results_["params"]
    ]
    assert_allclose(search.cv_results_["mean_test_score"], expected)
    assert search.best_score_ == pytest.approx(max(expected))
    assert search.score(X, y) == roc_auc_score(y, search.decision_function(X))


def test_several_scorers_and_a_callable_refit():
    estimator, X, y = make("binary")
    scoring = ["accuracy", "neg_brier_score"]
    search = BilevelSearchCV(estimator, scoring=scoring, refit=scoring[1]).fit(X, y)
    assert (
        search.best_index_ == search.cv_results_["mean_test_neg_brier_score"].argmax()
    )
    search.set_params(refit=lambda results: 1).fit(X, y)
    chosen = getattr(search.best_estimator_, LOGISTIC_PARAMETER)
    assert search.cv_results_[f"param_{LOGISTIC_PARAMETER}"][1] == chosen


def test_groups_go_to_the_splitter():
    estimator, X, y = make("ridge")
    groups = np.arange(len(y)) % 7
    search = BilevelSearchCV(estimator, cv=GroupKFold(3)).fit(X, y, groups=groups)
    splits = GroupKFold(3).split(X, y, groups)
    losses = reference_losses(estimator, X, y, search.penalty_, splits)
    assert search.best_score_ == pytest.approx(-losses.mean())


def test_refit_false_leaves_no_model():
    estimator, X, y = make("ridge")
    search = BilevelSearchCV(estimator).fit(X, y).set_params(refit=False).fit(X, y)
    assert not hasattr(search, "best_estimator_")
    assert not hasattr(search, "predict")
    assert search.best_params_["alpha"] == search.penalty_[0]


@pytest.mark.slow
def test_a_pipeline_step_in_parallel_cross_validation_pickles():
    X, y = load_breast_cancer(return_X_y=True)
    pipeline = make_pipeline(StandardScaler(), BilevelSearchCV(LogisticRegression()))
    scores = cross_validate(pipeline, X, y, cv=3, n_jobs=2, return_estimator=True)
    assert_array_equal(scores["test_score"], cross_val_score(pipeline, X, y, cv=3))
    fitted = scores["estimator"][0]
    assert_array_equal(output(pickle.loads(pickle.dumps(fitted)), X), output(fitted, X))


def test_named_groups_of_a_frame():
    estimator, X, y = make("binary")
    frame = pd.DataFrame(X, columns=list("abcdef"))
    tune = Penalty({"front": ["a", "b"]}, shrinkage=0.1)
    search = BilevelSearchCV(estimator, tune, scoring="neg_log_loss").fit(frame, y)
    front, rest = search.group_penalties_.values()
    assert front != rest
    assert_array_equal(search.penalty_, [front] * 2 + [rest] * 4)
    assert isinstance(search.best_estimator_, PenalizedClassifier)
    assert search.cv_results_["param_penalty_front"][search.best_index_] == front
    assert_array_equal(search.best_estimator_.feature_names_in_, frame.columns)


@pytest.mark.slow
def test_large_sparse_input_stays_sparse_and_results_stay_small(rng):
    n, d = 3000, 20_000
    rows, columns = np.repeat(np.arange(n), 10), rng.zipf(1.3, 10 * n) % d
    X = sparse.csr_array((np.ones(10 * n), (rows, columns)), shape=(n, d))
    y = X @ rng.normal(size=d) + rng.normal(size=n)
    search = BilevelSearchCV(Ridge(), Penalty("feature", shrinkage=1), cv=2)
    tracemalloc.start()
    search.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * d * 8 / 10
    assert search.n_iter_ > 3
    assert len(pickle.dumps((search.cv_results_, search.result_.history))) < 2 * d * 8


def test_warns_when_it_runs_out_of_steps():
    estimator, X, y = make("ridge")
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        search = BilevelSearchCV(estimator, max_iter=1, tol=1e-9).fit(X, y)
    assert (search.result_.success, search.n_iter_) == (False, 1)


@pytest.mark.parametrize(
    ("bounds", "side", "at_bound"),
    [((1e3, 1e5), "lower", -1), ((1e-5, 1e-3), "upper", 1)],
)
def test_warns_at_a_bound(bounds, side, at_bound):
    estimator, X, y = make("binary")
    with pytest.warns(ConvergenceWarning, match=f"{side} bound.*Widen"):
        search = BilevelSearchCV(estimator, Penalty(bounds=bounds)).fit(X, y)
    assert search.penalty_[0] == pytest.approx(bounds[at_bound > 0])
    assert search.result_.at_bound == at_bound
    assert "bound" in search.result_.message


@pytest.mark.parametrize(
    ("params", "arguments", "message"),
    [
        ({"estimator": LinearRegression()}, {}, "nearest model"),
        ({"estimator": Ridge(positive="yes")}, {}, "positive"),
        ({"estimator": LogisticRegressionCV()}, {}, "nearest model"),
        ({"tune": "penalties"}, {}, "tune='penalties'"),
        ({"tune": Penalty("features"), "cv": 500}, {}, "by='features'"),
        ({"tune": Penalty(shrinkage=-1)}, {}, "shrinkage"),
        ({"tune": Penalty(bounds=(0, 1))}, {}, "bounds"),
        ({"criterion": "squared_error"}, {}, "criterion='squared_error'"),
        ({"scoring": ["f1", "accuracy"]}, {}, "refit must name"),
        ({"cv": 500}, {}, "cv cannot split"),
        ({}, {"sample_weight": -np.ones(120)}, "sample_weight holds negative"),
        ({}, {"X_val": np.ones((2, 6))}, "X_val and y_val"),
        ({}, {"X_val": np.ones((2, 5)), "y_val": [0, 1]}, "X_val.*5 features"),
        ({}, {"X_val": np.ones((2, 6)), "y_val": [0, 7]}, r"y_val holds.*\[7\]"),
    ],
)
def test_refuses_bad_input_and_stays_unfitted(params, arguments, message):
    estimator, X, y = make("binary")
    search = BilevelSearchCV(estimator).set_params(**params)
    with pytest.raises(ValueError, match=message):
        search.fit(X, y, **arguments)
    with pytest.raises(NotFittedError):
        search.predict(X)
    assert not hasattr(search, "n_features_in_")


def test_scorers_get_the_weights_or_a_warning_says_that_they_cannot(rng):
    (estimator, X, y), weights = make("ridge"), rng.uniform(0.1, 3, 120)
    search = BilevelSearchCV(estimator, scoring="neg_mean_squared_error")
    expected = BilevelSearchCV(estimator).fit(X, y, weights).best_score_
    assert search.fit(X, y, weights).best_score_ == pytest.approx(expected)
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        search.set_params(scoring=lambda model, X, y: model.score(X, y)).fit(
            X, y, weights
        )
