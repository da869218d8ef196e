import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import get_task_stream
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.linear_model import (
    HuberRegressor,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    RidgeClassifier,
)
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer, StandardScaler

from skbilevel import (
    AGD,
    F2BA,
    BilevelSearchCV,
    GradientDescent,
    PenalizedRegressor,
    Penalty,
    SampleWeight,
)
from tests.samples import make, output, reference_fit, reference_losses
from tests.sharded.chunks import assert_same, chunked, fit_both

pytestmark = pytest.mark.usefixtures("client")


@pytest.mark.parametrize(
    ("kind", "backend", "n_shards"),
    [
        pytest.param("ridge", "f2ba", 1, marks=pytest.mark.slow),
        ("targets", "f2ba", 2),
        pytest.param("multinomial", "f2ba", 2, marks=pytest.mark.slow),
        ("binary", "aid", 2),
        ("ridge", "itd", 11),
        pytest.param("binary", "f2ba", 4, marks=pytest.mark.slow),
        pytest.param("binary", "aid", 1, marks=pytest.mark.slow),
        pytest.param("binary", "aid", 4, marks=pytest.mark.slow),
    ],
)
def test_equals_the_search_in_memory_and_sklearns_own_fit(kind, backend, n_shards):
    estimator, X, y = make(kind)
    search = BilevelSearchCV(estimator, backend=backend)
    sharded, local = fit_both(search, X, y, n_shards)
    assert_same(sharded, local, X)
    splitter = StratifiedKFold() if y.dtype.kind == "i" else KFold()
    losses = reference_losses(estimator, X, y, sharded.penalty_, splitter.split(X, y))
    assert sharded.best_score_ == pytest.approx(-losses.mean(), rel=1e-5)
    reference = reference_fit(estimator, X, y, sharded.penalty_)
    assert_allclose(output(sharded, X), output(reference, X), atol=1e-6)


@pytest.mark.slow
def test_sparse_uneven_and_empty_chunks_of_rows_sorted_by_label(rng):
    estimator, X, codes = make("multinomial")
    order = np.argsort(-codes, kind="stable")
    X, y = sparse.csr_matrix(X[order]), np.array(["c", "a", "b"])[codes[order]]
    weights = rng.integers(3, size=120) * (np.arange(120) > 6)
    search = BilevelSearchCV(estimator.set_params(class_weight="balanced"))
    sharded, local = fit_both(search, X, y, (5, 0, 84, 1, 30), sample_weight=weights)
    assert_same(sharded, local, X)
    assert_array_equal(sharded.classes_, ["a", "b", "c"])


@pytest.mark.parametrize(
    ("kind", "tune"),
    [
        ("binary", Penalty([0, 0, 0, 1, 1, 1], shrinkage=1, unpenalized=[0])),
        ("ridge", "feature_penalty"),
        ("targets", Penalty("target")),
    ],
)
@pytest.mark.slow
def test_every_kind_of_penalty(kind, tune):
    estimator, X, y = make(kind)
    sharded, local = fit_both(BilevelSearchCV(estimator, tune, cv=3), X, y, 2)
    assert_same(sharded, local, X, rtol=1e-2)
    assert sharded.shrinkage_ == pytest.approx(local.shrinkage_, rel=1e-2)


@pytest.mark.slow
def test_class_weights_and_a_scorer(rng):
    _, X, y = make("binary")
    search = BilevelSearchCV(
        RidgeClassifier(class_weight="balanced"), scoring="accuracy"
    )
    assert_same(*fit_both(search, X, y, sample_weight=rng.uniform(1, 3, 120)), X)


@pytest.mark.slow
def test_counts_and_a_scorer(rng):
    _, X, _ = make("binary")
    counts = rng.poisson(np.exp(0.4 * X[:, 0]))
    search = BilevelSearchCV(PoissonRegressor(), scoring="neg_mean_squared_error", cv=2)
    assert_same(*fit_both(search, X, counts), X)


@pytest.mark.slow
def test_more_columns_than_a_gram_matrix_allows():
    estimator, X, y = make("binary")
    X = sparse.hstack([X, 0.1 * sparse.random(120, 2100, 0.01, random_state=0)], "csr")
    assert_same(*fit_both(BilevelSearchCV(estimator, cv=2), X, y, 2), X, rtol=1e-2)


@pytest.mark.parametrize(
    ("kind", "tune", "is_trusted"),
    [
        ("binary", SampleWeight(), False),
        pytest.param(
            "ridge", SampleWeight(include_trusted=True), True, marks=pytest.mark.slow
        ),
        pytest.param("binary", SampleWeight("source"), True, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_learned_weights(kind, tune, is_trusted):
    estimator, X, y = make(kind, n=180)
    y[:20] = 1 - y[:20]
    params = {"X_val": X[120:], "y_val": y[120:]} if is_trusted else {}
    if tune.by == "source":
        params["sources"] = np.arange(120) // 30
    cv = {} if is_trusted else {"cv": 3}
    search = BilevelSearchCV(estimator, tune, backend="f2ba", tol=1e-6, **cv)
    sharded, local = fit_both(search, X[:120], y[:120], 2, **params)
    assert_allclose(sharded.sample_weight_, local.sample_weight_, atol=5e-3)
    assert_allclose(output(sharded, X), output(local, X), atol=5e-3)
    found, expected = (getattr(s, "label_quality_", []) for s in (sharded, local))
    assert len(found) == 120 * ((kind, tune.by) == ("binary", "row"))
    assert_allclose(found, expected, atol=5e-3)


@pytest.mark.parametrize("is_trusted", [False, True])
@pytest.mark.slow
def test_wrong_labels_are_reported_as_in_memory(is_trusted, rng):
    codes, names = rng.integers(3, size=240), np.array(["c", "a", "b"])
    X, truth = 4 * np.eye(3)[codes] + rng.normal(size=(240, 3)), names[codes]
    is_wrong = np.arange(180) % 6 == 0
    y = names[(codes[:180] + is_wrong * rng.integers(1, 3, 180)) % 3]
    params = {"X_val": X[180:], "y_val": truth[180:]} if is_trusted else {}
    cv = {} if is_trusted else {"cv": 3}
    search = BilevelSearchCV(LogisticRegression(), "sample_weight", **cv)
    sharded, local = fit_both(search, X[:180], y, (70, 0, 110), **params)
    assert_array_equal(sharded.label_issues_, local.label_issues_)
    assert_array_equal(sharded.suggested_labels_, local.suggested_labels_)
    assert_allclose(sharded.noise_matrix_, local.noise_matrix_, atol=1e-3)
    assert_allclose(sharded.label_quality_, local.label_quality_, atol=5e-3)
    assert np.mean(sharded.label_issues_ == is_wrong) > 0.95
    assert np.mean(sharded.suggested_labels_ == truth[:180]) > 0.95


@pytest.mark.parametrize("is_trusted", [False, True])
@pytest.mark.slow
def test_gross_errors_of_a_regression_are_found(is_trusted):
    estimator, X, y = make("ridge", n=180)
    is_wrong = np.arange(120) % 12 == 0
    params = {"X_val": X[120:], "y_val": y[120:]} if is_trusted else {}
    cv = {} if is_trusted else {"cv": 3}
    search = BilevelSearchCV(estimator, "sample_weight", tol=1e-6, **cv)
    sharded, local = fit_both(search, X[:120], y[:120] + 100 * is_wrong, 2, **params)
    assert_array_equal(sharded.sample_weight_ < 0.01, is_wrong)
    assert_allclose(sharded.sample_weight_, local.sample_weight_, atol=5e-3)


@pytest.mark.slow
def test_a_frame_in_a_pipeline_with_targets_that_are_cut_elsewhere():
    estimator, X, y = make("binary", n=180)
    frame = pd.DataFrame(X * [1, 10, 100, 1, 1, 1], columns=list("abcdef"))
    held_out = {"X_val": frame[120:], "y_val": y[120:]}
    search = BilevelSearchCV(make_pipeline(StandardScaler(), Normalizer(), estimator))
    local = clone(search).fit(frame[:120], y[:120], **held_out)
    rows = dd.from_pandas(frame[:120], npartitions=3)
    search.fit(rows, chunked(y[:120], (50, 0, 7, 63)), **held_out)
    assert_same(search, local, frame)
    assert list(search.feature_names_in_) == list("abcdef")
    assert_array_equal(search.predict(rows).compute(), search.predict(frame[:120]))
    assert search.score(rows, y[:120]) == search.score(frame[:120], y[:120])


@pytest.mark.slow
def test_traffic_does_not_grow_with_the_rows_and_no_rows_are_stored():
    per_round = []
    for n in (2000, 40_000):
        X = da.random.default_rng(0).normal(size=(n, 5), chunks=(n // 2, 5))
        noise = da.random.default_rng(1).normal(size=n, chunks=n // 2)
        search = BilevelSearchCV(LogisticRegression(), Penalty(bounds=(1, 2)))
        with pytest.warns(UserWarning, match="bound"):
            search.fit(X, 3 * X[:, 0] + noise > 0)
        rounds, sent, received = search.traffic_.values()
        assert rounds < 60
        per_round.append((sent + received) / rounds)
    assert per_round[1] < 1.3 * per_round[0] < 20_000
    assert len(pickle.dumps(search)) < 20_000


@pytest.mark.slow
def test_the_papers_steps_take_one_round_for_both_solves_of_all_folds():
    estimator, X, y = make("binary")
    rounds = []
    for n_steps in (3, 8):
        search = BilevelSearchCV(
            estimator,
            backend=F2BA(
                multiplier=100, inner=AGD(step=0.01, momentum=0.3, n_steps=n_steps)
            ),
            optimizer=GradientDescent(step=1.0),
            max_iter=1,
            refit=False,
        )
        with pytest.warns(UserWarning, match="max_iter"):
            sharded, local = fit_both(search, X, y)
        assert_allclose(sharded.result_.jac, local.result_.jac, rtol=1e-7)
        rounds.append(sharded.traffic_["rounds"])
    assert rounds[1] - rounds[0] == 2 * (8 - 3)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"cv": GroupKFold()}, "cv=GroupKFold needs all the rows"),
        ({"cv": [([0], [1])]}, "cv=list needs all the rows"),
        ({"cv": 200}, "200 folds of 120 rows"),
        ({"backend": "stable"}, "backend=STABLE"),
        ({"backend": "stocbio"}, "backend=StocBiO"),
        ({"tune": "elastic_net"}, "L1 penalty or positive=True cannot take Dask"),
        ({"scoring": "roc_auc"}, "scoring='roc_auc'"),
        ({"estimator": make_pipeline(PCA(), LogisticRegression())}, "PCA in estimator"),
    ],
)
def test_what_cannot_be_sharded_is_refused_by_name(options, match):
    estimator, X, y = make("binary")
    with pytest.raises(ValueError, match=match):
        BilevelSearchCV(**{"estimator": estimator} | options).fit(chunked(X, 2), y)


def test_bad_rows_are_refused_and_nothing_is_collected():
    estimator, X, y = make("binary")
    search, rows = BilevelSearchCV(estimator), chunked(X, 2)
    for arguments, match in [
        ({"X": chunked(np.where(X > 3, np.nan, X), 2)}, "X contains NaN"),
        ({"y": chunked(y[1:], 2)}, "y has 119 rows"),
        ({"y": 0 * y}, "only one class"),
        ({"sample_weight": 0 * y}, "sample_weight is all zero"),
        ({"groups": y}, "groups"),
        ({"X_val": rows, "y_val": y + 1}, r"y_val holds the labels \[2\]"),
        ({"X_val": rows[:, 1:], "y_val": y}, "X_val has 5 features"),
        ({"X": X, "X_val": rows, "y_val": y}, "X_val is a Dask collection"),
    ]:
        with pytest.raises(ValueError, match=match):
            search.fit(**{"X": rows, "y": y} | arguments)
    with pytest.raises(TypeError, match="an array, a frame or a series"):
        search.fit(dask.delayed(X), y)
    with pytest.raises(TypeError, match="would have to collect"):
        PenalizedRegressor().fit(rows, y)


def test_joblibs_dask_backend_spreads_the_folds():
    _, X, y = make("ridge")
    local = BilevelSearchCV(Ridge()).fit(X, y)
    with get_task_stream() as stream, joblib.parallel_config(backend="dask"):
        spread = BilevelSearchCV(Ridge()).fit(X, y)
    assert len(stream.data) >= 5
    assert_allclose(spread.penalty_, local.penalty_, rtol=1e-6)


@pytest.mark.slow
def test_borrowing_by_source(rng):
    estimator, X, y = make("ridge", n=240)
    sources = np.arange(200) % 2
    y[:200] += 10 * sources
    tune = [Penalty(), SampleWeight("source", include_trusted=True)]
    params = {"sources": sources, "X_val": X[200:], "y_val": y[200:]}
    search = BilevelSearchCV(estimator, tune, cv=3, tol=1e-3)
    sharded, local = fit_both(search, X[:200], y[:200], 1, **params)
    assert sharded.source_weights_[1] < 0.2 * sharded.source_weights_[0]
    assert_allclose(output(sharded, X), output(local, X), atol=0.02)
    with pytest.raises(ValueError, match="recency'\\) cannot take Dask"):
        BilevelSearchCV(estimator, SampleWeight("recency")).fit(chunked(X, 2), y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [HuberRegressor(), PenalizedRegressor("negative_binomial")], ids=str
)
def test_a_losss_parameter_is_tuned_as_in_memory(model, rng):
    X = rng.normal(size=(300, 4))
    y = rng.poisson(rng.gamma(1, np.exp(1 + X[:, 0] / 2))) * 1.0
    sharded, local = fit_both(BilevelSearchCV(model), X, y, 3)
    assert sharded.result_.x.shape == (2,)
    assert_allclose(sharded.predict(X), local.predict(X), atol=0.01)
    assert sharded.best_score_ == pytest.approx(local.best_score_, rel=1e-3)
