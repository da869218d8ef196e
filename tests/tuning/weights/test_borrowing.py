import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import (
    GammaRegressor,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    RidgeClassifier,
)
from sklearn.metrics import mean_poisson_deviance, mean_squared_error
from sklearn.model_selection import PredefinedSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

from skbilevel import AdditiveFeatures, BilevelSearchCV, Penalty, SampleWeight
from tests.samples import central_differences, output

pytestmark = pytest.mark.filterwarnings("ignore:The best penalty")

SLOPES = np.linspace(-1, 1, 8)
NEWTON = {"solver": "newton-cholesky", "tol": 1e-12}
DRAWS = {
    "real": lambda rng, s: rng.normal(s),
    "label": lambda rng, s: rng.logistic(2 * s) > 0,
    "count": lambda rng, s: rng.poisson(np.exp(1 + s / 2)),
    "size": lambda rng, s: rng.gamma(4, np.exp(s / 2)),
}


def town(n, likeness, seed, kind="real"):
    """Return rows whose slopes are `likeness` times those of the town that matters."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 8))
    return X, DRAWS[kind](rng, likeness * X @ SLOPES)


def arguments(likenesses, by, kind="real", n_trusted=60):
    """Return those of ``fit``, with 300 rows from each other town."""
    towns = [town(300, each, k, kind) for k, each in enumerate(likenesses)]
    X, y = map(np.concatenate, zip(*towns, strict=True))
    X_val, y_val = town(n_trusted, 1, 100, kind)
    sources = {"sources": np.repeat(likenesses, 300)} if by == "source" else {}
    return {"X": X, "y": y, "X_val": X_val, "y_val": y_val, **sources}


def borrow(estimator, by, given, penalty=("penalty",), **options):
    tune = [*penalty, SampleWeight(by, include_trusted=True)]
    return BilevelSearchCV(estimator, tune, **options).fit(**given)


def error(model):
    X, y = town(3000, 1, 200)
    return mean_squared_error(y, model.predict(X))


@pytest.mark.parametrize(
    "backend", ["aid", "f2ba", pytest.param("stable", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("by", [None, "row", "source"])
def test_rows_count_as_far_as_they_are_alike(by, backend):
    alike, unlike = (
        borrow(Ridge(), by, arguments([likeness], by), backend=backend)
        for likeness in (1, -1)
    )
    given = arguments([1], by)
    pooled = Ridge().fit(
        np.r_[given["X"], given["X_val"]], np.r_[given["y"], given["y_val"]]
    )
    assert error(alike) < 1.03 * error(pooled)
    assert error(unlike) < 1.05 * error(Ridge().fit(given["X_val"], given["y_val"]))
    assert unlike.n_borrowed_ < 5 < 100 < alike.n_borrowed_ < 301
    assert unlike.n_borrowed_ == pytest.approx(unlike.sample_weight_.sum())


@pytest.mark.parametrize(
    ("estimator", "kind", "penalty"),
    [
        (Ridge(), "real", ()),
        (Ridge(), "real", ["feature_penalty"]),
        (make_pipeline(AdditiveFeatures(n_basis=4), Ridge()), "real", ["term_penalty"]),
        (make_pipeline(StandardScaler(), LogisticRegression()), "label", ["penalty"]),
        (LogisticRegression(class_weight="balanced"), "label", ["penalty"]),
        (RidgeClassifier(), "label", ["penalty"]),
        (LinearSVC(), "label", ["penalty"]),
        (PoissonRegressor(alpha=0.01), "count", ()),
        (GammaRegressor(), "size", ["penalty"]),
    ],
)
def test_every_loss_finds_the_one_good_source(estimator, kind, penalty):
    given = arguments([1, -1, -0.8], "source", kind, n_trusted=100)
    weights = borrow(estimator, "source", given, penalty).source_weights_
    assert max(weights[-1], weights[-0.8]) < 0.2 * weights[1]


def test_twenty_trusted_rows_are_enough():
    given = arguments([1, -1], "source", n_trusted=20)
    search = borrow(Ridge(), "source", given)
    assert error(search) < 0.9 * error(Ridge().fit(given["X_val"], given["y_val"]))


@pytest.mark.filterwarnings("ignore:The search fell short")
@pytest.mark.parametrize("backend", ["aid", "f2ba", "stable"])
def test_the_hypergradient_matches_differences_of_sklearns_fits(backend):
    """With as many folds as trusted rows, those folds are known."""
    given, held_out = (
        arguments([1, -1], "source", "count", n_trusted=6),
        range(600, 606),
    )
    model = PoissonRegressor(alpha=0.1, **NEWTON)
    tune = SampleWeight("source", shrinkage=0, include_trusted=True)
    search = BilevelSearchCV(model, tune, backend=backend, cv=6, max_iter=0, tol=1e-9)
    X, y = np.r_[given["X"], given["X_val"]], np.r_[given["y"], given["y_val"]]

    def loss(x):
        raw = np.exp(x[:2]).repeat(300)
        weights = np.r_[np.exp(x[2]) * raw * raw.sum() / (raw @ raw), np.ones(6)]
        fits = (
            clone(model).fit(X, y, weights * (np.arange(606) != row))
            for row in held_out
        )
        means = np.array(
            [f.predict(X[[r]])[0] for f, r in zip(fits, held_out, strict=True)]
        )
        return mean_poisson_deviance(y[600:], means)

    result = search.fit(**given).result_
    assert result.fun == pytest.approx(loss(result.x), rel=1e-6)
    expected = central_differences(loss, result.x, 1e-3)
    assert np.linalg.norm(result.jac - expected) < 1e-3 * np.linalg.norm(expected)


def test_without_a_prior_the_level_and_the_penalty_beat_a_grid_on_the_same_folds():
    given = arguments([0.5], None, n_trusted=20)
    tune = [Penalty(), SampleWeight(None, shrinkage=0, include_trusted=True)]
    search = BilevelSearchCV(Ridge(), tune, cv=20).fit(**given)
    X, y = np.r_[given["X"], given["X_val"]], np.r_[given["y"], given["y_val"]]
    X = np.c_[X, np.ones(320)]

    def loss(level, alpha):
        weighted = X.T * np.r_[np.full(300, level), np.ones(20)]
        hat = X @ np.linalg.solve(weighted @ X + np.diag([alpha] * 8 + [0]), weighted)
        return np.mean(((y - hat @ y) / (1 - hat.diagonal()))[300:] ** 2)

    grid = [
        loss(w, a)
        for w in np.geomspace(1e-4, 1, 13)
        for a in np.geomspace(0.01, 100, 9)
    ]
    found = loss(search.sample_weight_[0], search.penalty_[0])
    assert -search.best_score_ == pytest.approx(found, rel=1e-5)
    assert found < 1.001 * min(grid)


@pytest.mark.parametrize("by", ["row", "source", "class"])
def test_a_clone_refits_the_same_under_any_given_weights(by, rng):
    given = arguments([1, -1], by, "label")
    given |= {
        "sample_weight": rng.integers(0, 3, 600),
        "sample_weight_val": rng.integers(0, 3, 60),
    }
    search = borrow(LogisticRegression(**NEWTON), by, given)
    X, y = np.r_[given["X"], given["X_val"]], np.r_[given["y"], given["y_val"]]
    weights = np.r_[search.sample_weight_, given["sample_weight_val"]]
    again = clone(search.best_estimator_).fit(X, y, weights)
    assert_allclose(output(search, X), output(again, X), atol=1e-6)
    assert not search.sample_weight_[given["sample_weight"] == 0].any()


@pytest.mark.parametrize("form", ["frame", "sparse", "order", "unit", "copies"])
def test_the_form_of_the_rows_does_not_matter(form, rng):
    given = arguments([1, 0.3], "source")
    other, order = dict(given), rng.permutation(60)
    if form == "order":
        other |= {name: given[name][order] for name in ("X_val", "y_val")}
    elif form == "unit":
        other |= {"sample_weight": 1e-3, "sample_weight_val": 1e-3}
    elif form == "copies":
        given["sample_weight_val"] = copies = rng.integers(1, 4, 60)
        other |= {name: given[name].repeat(copies, 0) for name in ("X_val", "y_val")}
    else:
        convert = pd.DataFrame if form == "frame" else sparse.csr_array
        other |= {name: convert(given[name]) for name in ("X", "X_val")}
    expected, found = (borrow(Ridge(), "source", each) for each in (given, other))
    assert_allclose(found.predict(other["X"]), expected.predict(given["X"]), atol=0.02)


@pytest.mark.parametrize("reads_X", [False, True])
def test_scorers_get_each_fold_of_the_trusted_rows(reads_X):
    def own(model, X, y):
        return -mean_squared_error(y, model.predict(X))

    given, scoring = arguments([1], None), own if reads_X else "neg_mean_squared_error"
    search = borrow(Ridge(), None, given, scoring=scoring, cv=3)
    results = search.cv_results_
    assert search.n_splits_ == 3
    assert_allclose(results["mean_test_score"], -results["mean_test_criterion"])


def test_wrong_values_among_the_borrowed_rows_stay_out():
    given = arguments([1], "row")
    given["y"][::20] = 999
    search = borrow(Ridge(), "row", given)
    assert not search.sample_weight_[::20].any()
    assert search.n_borrowed_ > 100


@pytest.mark.parametrize("penalty", [[], ["penalty"]])
@pytest.mark.parametrize("own_rows_train", [True, False])
def test_folds_that_hold_out_one_source_tune_the_weights_for_it(
    own_rows_train, penalty
):
    given = arguments([0.99, -1], "source")
    X, y = np.r_[given["X"], given["X_val"]], np.r_[given["y"], given["y_val"]]
    cv = PredefinedSplit(np.r_[np.full(600, -1), np.arange(60) % 5 * own_rows_train])
    search = BilevelSearchCV(Ridge(), [*penalty, SampleWeight("source")], cv=cv)
    search.fit(X, y, sources=np.r_[given["sources"], np.ones(60)])
    assert search.source_weights_[-1] < 0.1 * search.source_weights_[0.99]
    assert search.sample_weight_.mean() == pytest.approx(1)
    assert error(search) < 1.15


@pytest.mark.parametrize("by", ["row", "source"])
def test_without_the_trusted_rows_the_shrinkage_comes_from_them(by):
    alike, unlike = (
        BilevelSearchCV(Ridge(), SampleWeight(by)).fit(
            **arguments(likenesses, by, n_trusted=150)
        )
        for likenesses in ([1, 1.001], [1, -0.5])
    )
    assert error(alike) < 1.06
    assert error(unlike) < 1.15  # the plain model has 2.9
    assert unlike.shrinkage_ < 0.3 * alike.shrinkage_


def test_a_source_that_is_hard_to_predict_stays_if_the_trusted_rows_are_like_it():
    given = arguments([-0.5, -0.51, -0.52, 1], "source")
    search = BilevelSearchCV(Ridge(), SampleWeight("source"), max_iter=0)
    with pytest.warns(UserWarning, match="max_iter"):
        assert_allclose(search.fit(**given).sample_weight_, 1)


def test_the_trusted_rows_need_two_folds():
    with pytest.raises(ValueError, match="cv must"):
        borrow(Ridge(), None, arguments([1], None), cv=1)


def test_one_weight_for_all_rows_needs_the_trusted_ones():
    with pytest.raises(ValueError, match="set include_trusted=True"):
        BilevelSearchCV(Ridge(), SampleWeight(None)).fit(**arguments([1], None))
