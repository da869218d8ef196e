"""Random searches with the penalty pinned, beside GridSearchCV on that one value.

Set the environment variable N_GRID_CASES to run more than the few that suit CI.
"""

import os
from copy import deepcopy
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import linear_model, model_selection, preprocessing
from sklearn.base import BaseEstimator, TransformerMixin, is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_selection import SelectKBest, f_classif, f_regression
from sklearn.impute import SimpleImputer
from sklearn.metrics import get_scorer, make_scorer
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.svm import LinearSVC, LinearSVR
from sklearn.utils import indexable

from skbilevel import BilevelSearchCV, Penalty
from tests.samples import LOGISTIC_PARAMETER

try:
    from imblearn.over_sampling import RandomOverSampler
    from imblearn.pipeline import Pipeline as SamplingPipeline
except ImportError:  # it does not support the newest scikit-learn yet
    SamplingPipeline = None

N_CASES = int(os.environ.get("N_GRID_CASES", 150))
N_ROWS, N_COLUMNS, PENALTY = 60, 4, 3.0
VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))
NEWTON = {"solver": "newton-cholesky", "tol": 1e-11}
SVM = {"tol": 1e-10, "max_iter": 10**6, "dual": True, "random_state": 0}


class CentreOnTarget(TransformerMixin, BaseEstimator):
    """Gives other features unless X and y come in the user's containers."""

    def fit(self, X, y):
        self.shift_ = len(type(X).__name__) / 10 + len(type(y).__name__) / 7
        self.shift_ += np.asarray(y.index)[0] / 100 if hasattr(y, "iloc") else 0
        return self

    def transform(self, X):
        return np.tanh(
            self.shift_ + (X.toarray() if sparse.issparse(X) else np.asarray(X))
        )


class FailsWithoutFirstRow(TransformerMixin, BaseEstimator):
    def __init__(self, first=None):
        self.first = first

    def fit(self, X, y=None):
        rows = X.toarray() if sparse.issparse(X) else np.asarray(X)
        if not np.isclose(rows[:, 0], self.first).any():
            raise ArithmeticError("the first row is missing")
        return self

    def transform(self, X):
        return X


def inspects_its_arguments(model, X, y):
    last = model[-1] if isinstance(model, Pipeline) else model
    last = last[-1] if isinstance(last, Pipeline) else last
    index = np.mean(y.index) if hasattr(y, "iloc") else 0
    containers = len(type(X).__name__) + len(type(y).__name__)
    own = getattr(last, "alpha", None) or last.C
    return model.score(X, y) + index + containers + len(y) + own


def returns_a_dict(model, X, y):
    return {"first": model.score(X, y), "rows": len(y)}


def raises_on_odd_sizes(model, X, y):
    if len(y) % 2:
        raise KeyError("odd")
    return model.score(X, y)


def costly_errors(truth, guess, cost=None):
    return -np.average(np.ravel(np.asarray(truth)) != np.ravel(guess), weights=cost)


@dataclass
class Case:
    """The arguments that both searches get."""

    rng: np.random.Generator
    options: dict = field(default_factory=dict)
    params: dict = field(default_factory=dict)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def draw(self, is_routing):
        self.is_routing, self.is_resampled = is_routing, False
        self.requests = [False] * 3
        self.draw_model()
        self.draw_pipeline()
        self.draw_splitter()
        self.draw_scoring()
        self.draw_weights()
        self.draw_containers()
        self.options["error_score"] = self.pick(np.nan, np.nan, -7.0, "raise")

    def draw_model(self):
        rng, pick = self.rng, self.pick
        self.X = rng.normal(size=(N_ROWS, N_COLUMNS))
        signal = self.X[:, 0] - self.X[:, 1] + rng.normal(size=N_ROWS)
        kind = pick("binary", "multiclass", "real", "positive")
        if kind == "real":
            self.y = pick(signal, signal, signal[:, None], np.c_[signal, signal**2])
            svr = LinearSVR(loss="squared_epsilon_insensitive", epsilon=0.1, **SVM)
            ridge = linear_model.Ridge(tol=1e-12)
            self.model = pick(ridge, ridge, svr) if self.y.size == N_ROWS else ridge
        elif kind == "positive":
            self.y = np.exp(signal / 3)
            self.model = pick(
                linear_model.PoissonRegressor(**NEWTON),
                linear_model.GammaRegressor(**NEWTON),
                linear_model.TweedieRegressor(power=1.5, **NEWTON),
            )
        else:
            codes = np.digitize(signal, [0.6] if kind == "binary" else [-0.5, 1.2])
            labels = np.array(
                pick([0, 1, 2], [7, -1, 3], ["b", "a", "c"], [1.0, 2.0, 5.0])
            )
            order = pick(slice(None), slice(None), np.argsort(codes))
            self.X, self.y = self.X[order], labels[codes[order]]
            self.model = pick(
                linear_model.LogisticRegression(
                    solver="newton-cg", tol=1e-10, max_iter=999
                ),
                linear_model.RidgeClassifier(tol=1e-12),
                LinearSVC(**SVM),
            )
            if kind == "binary" or not isinstance(self.model, LinearSVC):
                by_label = dict(zip(labels.tolist(), (2.5, 1.0, 0.5), strict=True))
                self.model.set_params(
                    class_weight=pick(None, None, "balanced", by_label)
                )
        # The manual lists the difference of a softmax with no intercept.
        is_softmax = kind == "multiclass" and hasattr(self.model, "predict_proba")
        self.model.set_params(fit_intercept=pick(True, True, False) or is_softmax)

    def draw_pipeline(self):
        self.scaler = preprocessing.StandardScaler(
            with_mean=False, copy=self.pick(True, False)
        )
        test = f_classif if is_classifier(self.model) else f_regression
        blocks = [
            ("a", preprocessing.MaxAbsScaler(), [0, 1]),
            ("b", "passthrough", [3]),
        ]
        svd = TruncatedSVD(2, algorithm="arpack", random_state=0)
        steps = self.pick(
            None,
            None,
            [],
            [self.scaler],
            [SimpleImputer(), "passthrough", self.scaler],
            [ColumnTransformer(blocks)],
            [FeatureUnion([("a", svd), ("b", preprocessing.MaxAbsScaler())])],
            [SelectKBest(test, k=2)] if self.y.size == N_ROWS else [],
            [CentreOnTarget()],
            [FailsWithoutFirstRow(self.X[0, 0])],
        )
        self.estimator, self.prefix = self.model, ""
        self.has_scaler = any(step is self.scaler for step in steps or ())
        self.needs_first_row = any(
            isinstance(step, FailsWithoutFirstRow) for step in steps or ()
        )
        self.keeps_container = not steps or self.needs_first_row
        if steps is None:
            return
        self.prefix, last = self.pick(
            ("model__", self.model), ("model__last__", Pipeline([("last", self.model)]))
        )
        named, kind = [(f"step{i}", step) for i, step in enumerate(steps)], Pipeline
        if (
            SamplingPipeline
            and last is self.model
            and is_classifier(last)
            and self.pick(0, 1)
        ):
            named.append(("sampler", RandomOverSampler(random_state=0)))
            kind, self.is_resampled = SamplingPipeline, True
        self.estimator = kind([*named, ("model", last)])

    def draw_splitter(self):
        rng, rows = self.rng, np.arange(N_ROWS)
        self.options["cv"] = cv = self.pick(
            3,
            model_selection.KFold(4),
            model_selection.KFold(3, shuffle=True, random_state=0),
            model_selection.ShuffleSplit(2, test_size=15, random_state=0),
            model_selection.TimeSeriesSplit(3),
            model_selection.GroupKFold(3),
            model_selection.PredefinedSplit(rows % 3 - 1),
            [(rng.choice(rows, 50), rng.choice(rows, 20)) for _ in range(2)],
        )
        if isinstance(cv, model_selection.GroupKFold):
            self.params["groups"] = rows % 7

    def draw_scoring(self):
        names = ["r2", "neg_mean_absolute_error", "neg_mean_squared_error"]
        if is_classifier(self.model):
            names = ["accuracy", "f1_macro", "balanced_accuracy"]
            names += ["neg_log_loss"] * hasattr(self.model, "predict_proba")
        self.scorers = {name: get_scorer(name) for name in names}
        scoring = self.pick(
            self.pick(*self.scorers.values()),
            self.pick(*self.scorers.values()),
            self.scorers,
            inspects_its_arguments,
            returns_a_dict,
            raises_on_odd_sizes,
        )
        if self.is_routing and is_classifier(self.model) and self.pick(0, 0, 1):
            alias = self.pick("cost", "price")
            scoring = make_scorer(costly_errors).set_score_request(cost=alias)
            self.params[alias] = self.rng.uniform(1, 2, N_ROWS)
        self.options["scoring"] = scoring
        if scoring is self.scorers:  # a grid search would scale the rows once for each
            self.scaler.set_params(copy=True)
        if scoring is self.scorers or scoring is returns_a_dict:
            self.options["refit"] = "first" if callable(scoring) else names[1]

    def draw_weights(self):
        if self.is_resampled or self.pick(0, 0, 1):
            return
        weights, other = self.rng.integers(self.pick(0, 1, 1), 4, (2, N_ROWS)).astype(
            float
        )
        if not self.is_routing:
            # Before scikit-learn 1.7, GridSearchCV's scorers never got the weights.
            if self.prefix or VERSION >= (1, 7):
                self.params[f"{self.prefix}sample_weight"] = weights
            return
        self.requests = requests = [
            self.pick(True, True, False, "other") for _ in range(3)
        ]
        if VERSION >= (1, 10) and hasattr(self.model, "predict_proba"):
            requests[0] = bool(requests[0])  # there, its own fit rejects an alias
        self.model.set_fit_request(sample_weight=requests[0])
        self.scaler.set_fit_request(sample_weight=requests[1])
        for scorer in self.scorers.values():
            scorer.set_score_request(sample_weight=requests[2])
        # Both searches refuse weights that nothing asks for, but none need be given.
        scoring = self.options["scoring"]
        has_scorer = scoring is self.scorers or scoring in self.scorers.values()
        asked = list(compress(requests, [True, self.has_scaler, has_scorer]))
        if True in asked:
            self.params["sample_weight"] = weights
        if "other" in asked and self.pick(1, 1, 0):
            self.params["other"] = other

    def draw_containers(self):
        index, names = self.rng.permutation(N_ROWS) + 100, list("abcd")
        forms = [
            np.asarray,
            np.asfortranarray,
            np.ndarray.tolist,
            sparse.csr_matrix,
            sparse.coo_array,
            lambda X: pd.DataFrame(X, index, names),
            lambda X: pl.DataFrame(X, names),
        ]
        self.X = self.pick(*forms)(self.X)
        kind = pd.Series if self.y.ndim == 1 else pd.DataFrame
        self.y = self.pick(self.y, self.y.tolist(), kind(self.y, index))
        for name, values in self.params.items():
            self.params[name] = self.pick(
                values, values.tolist(), pd.Series(values, index)
            )

    def grid(self):
        """Return the parameter that gives the model the pinned penalty."""
        if not hasattr(self.model, "link") and not hasattr(self.model, "warm_start"):
            name = "C" if hasattr(self.model, "C") else "alpha"
        elif is_classifier(self.model):
            name = LOGISTIC_PARAMETER
        else:  # a GLM averages its loss
            total = self.weights(self.model).sum()
            return {f"{self.prefix}alpha": [PENALTY / total]}
        return {self.prefix + name: [1 / PENALTY if name == "C" else PENALTY]}

    def splits(self):
        y, cv = np.asarray(self.y), self.options["cv"]
        cv = model_selection.check_cv(cv, y, classifier=is_classifier(self.model))
        return list(cv.split(y, y, self.params.get("groups")))

    def degenerate_splits(self):
        """Return the splits that train on one class, or on no held-out class."""
        if not is_classifier(self.model):
            return set(), set()
        y = np.asarray(self.y)
        fitting, scoring = (self.weights(each) for each in (self.model, None))
        one_class, none_shared = set(), set()
        for number, (train, test) in enumerate(self.splits()):
            seen = set(y[train][fitting[train] > 0])
            if len(seen) == 1:
                one_class.add(number)
            elif not seen & set(y[test][scoring[test] > 0]):
                none_shared.add(number)
        return one_class, none_shared

    def sound_splits(self):
        """Return the splits that must get a score, to judge by the arguments alone."""
        y, scoring = np.asarray(self.y), self.options["scoring"]
        needs_all_classes = "neg_log_loss" in self.scorers and (
            scoring is self.scorers or scoring is self.scorers["neg_log_loss"]
        )
        return {
            number
            for number, (train, test) in enumerate(self.splits())
            if not (self.needs_first_row and 0 not in train)
            and not (scoring is raises_on_odd_sizes and len(test) % 2)
            and not (needs_all_classes and set(y[train]) != set(y[test]))
        }.difference(*self.degenerate_splits())

    def weights(self, model):
        """Return the weights that the model gets, or else the criterion."""
        key = f"{self.prefix}sample_weight"
        if self.is_routing:
            alias = self.requests[0 if model else 2]
            key = "sample_weight" if alias is True else alias
        return np.asarray(self.params.get(key, np.ones(N_ROWS)))


def draw_valid_case(seed, is_routing):
    """Draw until some split gets a score, or all do if a failure would be raised."""
    rng = np.random.default_rng(seed)
    while True:
        case = Case(rng)
        case.draw(is_routing)
        is_polars = isinstance(case.X, pl.DataFrame) and case.keeps_container
        if is_polars and case.is_resampled:  # imbalanced-learn's samplers refuse it
            continue
        # RidgeClassifier fits one class and then cannot be scored. GridSearchCV itself
        # fails if a callable that returns a dict raises on only some splits.
        is_ridge = isinstance(case.model, linear_model.RidgeClassifier)
        has_dict = case.options["scoring"] is returns_a_dict
        if is_ridge and has_dict and case.degenerate_splits()[0]:
            continue
        needed = len(case.splits()) if case.options["error_score"] == "raise" else 1
        if len(case.sound_splits()) >= needed:
            return case


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(seed, marks=() if seed < N_CASES / 6 else pytest.mark.slow)
        for seed in range(N_CASES)
    ],
)
def test_split_scores_and_predictions_are_those_of_a_grid_search(seed):
    is_routing, tune = bool(seed % 2), Penalty(bounds=(PENALTY, PENALTY))
    with sklearn.config_context(enable_metadata_routing=is_routing):
        case = draw_valid_case(seed, is_routing)
        searches = (
            BilevelSearchCV(case.estimator, tune, tol=1e-10, **case.options),
            model_selection.GridSearchCV(case.estimator, case.grid(), **case.options),
        )
        compare(case, *(s.fit(case.X, case.y, **case.params) for s in searches))


def compare(case, ours, grid):
    # The manual lists the differences on these splits.
    one_class, none_shared = case.degenerate_splits()
    scored = set()
    assert ours.best_params_ == pytest.approx(grid.best_params_)
    for column, (expected,) in grid.cv_results_.items():
        if column.startswith("split"):
            split, found = int(column[5]), ours.cv_results_[column][ours.best_index_]
            if split in one_class | none_shared:
                expected = case.options["error_score"] if split in one_class else np.nan
            assert_allclose(found, expected, rtol=1e-5, atol=1e-6, err_msg=column)
            if np.isfinite(expected) and expected != case.options["error_score"]:
                scored.add(split)
    assert scored >= case.sound_splits()
    (rows,) = indexable(case.X)
    method = "decision_function" if is_classifier(case.model) else "predict"
    found, expected = (getattr(s, method)(deepcopy(rows)) for s in (ours, grid))
    assert found.shape == expected.shape
    assert_allclose(found, expected, rtol=1e-5, atol=1e-5)
    model, own = (s.best_estimator_ for s in (ours, grid))
    while isinstance(own, Pipeline):
        assert type(model) is type(own)
        model, own = model[-1], own[-1]
    for name, value in vars(own).items():
        if name.endswith("_"):
            assert np.shape(getattr(model, name)) == np.shape(value), name


RIDGE, ONES = linear_model.Ridge(), np.ones(N_ROWS)
# The first fold has no first row, and 8 folds of 60 rows have 7 or 8 rows each.
FAILING = Pipeline([("step", FailsWithoutFirstRow(0.0)), ("model", RIDGE)])
SVR = LinearSVR(loss="squared_epsilon_insensitive")


@pytest.mark.parametrize(
    ("estimator", "options", "params", "error", "match"),
    [
        (FAILING, {}, {}, ArithmeticError, "the first row is missing"),
        (RIDGE, {"scoring": raises_on_odd_sizes, "cv": 8}, {}, KeyError, "odd"),
        (RIDGE, {}, {"other": ONES}, TypeError, "'other'.*not routed"),
        (SVR, {}, {"y": np.c_[ONES, ONES]}, ValueError, "y should be a 1d array"),
    ],
    ids=["step", "scorer", "metadata", "targets"],
)
def test_both_refuse_alike(estimator, options, params, error, match):
    X = np.arange(N_ROWS, dtype=float)[:, None]
    for search in (
        BilevelSearchCV(estimator, error_score="raise", **options),
        model_selection.GridSearchCV(estimator, {}, error_score="raise", **options),
    ):
        with (
            sklearn.config_context(enable_metadata_routing=True),
            pytest.raises(error, match=match),
        ):
            search.fit(**{"X": X, "y": np.sin(X[:, 0])} | params)


def test_both_refuse_weights_that_everything_declines():
    X = np.arange(N_ROWS, dtype=float)[:, None]
    with sklearn.config_context(enable_metadata_routing=True):
        model = linear_model.Ridge().set_fit_request(sample_weight=False)
        scorer = get_scorer("r2").set_score_request(sample_weight=False)
        for search in (
            BilevelSearchCV(model, scoring=scorer),
            model_selection.GridSearchCV(model, {}, scoring=scorer),
        ):
            with pytest.raises(TypeError, match=r"'sample_weight'.*not routed"):
                search.fit(X, np.sin(X[:, 0]), sample_weight=ONES)
