import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import load_iris, make_classification
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GroupKFold
from sklearn.preprocessing import minmax_scale

from skbilevel import BilevelSearchCV, SampleWeight
from tests.samples import make, output

TIGHT = LogisticRegression(solver="newton-cg", tol=1e-10, max_iter=1000)
BY_SOURCE = SampleWeight("source")


def separated(n):
    options = {"n_informative": 6, "n_classes": 3, "n_clusters_per_class": 1}
    return make_classification(n, 10, class_sep=2, flip_y=0, random_state=0, **options)


def clean(name, rng):
    """Return a model and shuffled rows whose targets are all right."""
    if name == "iris":
        (X, y), order = load_iris(return_X_y=True), rng.permutation(150)
        return TIGHT, minmax_scale(X)[order], y[order]
    if name == "tfidf":
        y = rng.integers(4, size=200)
        counts = rng.poisson(0.05 + 0.15 * (np.arange(200) % 4 == y[:, None]))
        return TIGHT, TfidfTransformer().fit_transform(counts), y
    if name == "counts":
        X = rng.normal(size=(500, 2))
        model = PoissonRegressor(alpha=0.01, solver="newton-cholesky", tol=1e-10)
        return model, X, rng.poisson(np.exp(X[:, 0] / 2 - 2.5))
    X, y = make_classification(400, 8, weights=[0.9], flip_y=0, random_state=0)
    class_weight = "balanced" if name == "balanced" else {0: 1, 1: 5}
    return clone(TIGHT).set_params(class_weight=class_weight), X, y


def assert_is_plain(search, X, y):
    assert_allclose(search.sample_weight_, 1)
    plain = clone(search.estimator).fit(X, y)
    assert_allclose(output(search, X), output(plain, X), atol=1e-5)


@pytest.mark.parametrize(
    ("n_sources", "n_trusted"), [(1, 0), (3, 10), (30, 0), (30, 30)]
)
@pytest.mark.parametrize("name", ["iris", "tfidf", "counts", "balanced", "weighted"])
def test_clean_sources_give_the_plain_model(name, n_sources, n_trusted, rng):
    model, X, y = clean(name, rng)
    trusted = {"X_val": X[:n_trusted], "y_val": y[:n_trusted]} if n_trusted else {}
    X, y = X[n_trusted:], y[n_trusted:]
    search = BilevelSearchCV(model, BY_SOURCE)
    search.fit(X, y, sources=np.arange(len(y)) % n_sources, **trusted)
    assert_is_plain(search, X, y)


@pytest.mark.parametrize(("criterion", "n_trusted"), [("robust", 0), ("auto", 10)])
@pytest.mark.parametrize("name", ["iris", "tfidf", "weighted"])
def test_classes_that_have_not_shifted_give_the_plain_model(
    name, criterion, n_trusted, rng
):
    model, X, y = clean(name, rng)
    trusted = {"X_val": X[:n_trusted], "y_val": y[:n_trusted]} if n_trusted else {}
    X, y = X[n_trusted:], y[n_trusted:]
    search = BilevelSearchCV(model, SampleWeight("class"), criterion=criterion)
    assert_is_plain(search.fit(X, y, **trusted), X, y)


def test_a_few_trusted_counts_that_are_all_zero_change_nothing(rng):
    model, X, y = clean("counts", rng)
    search = BilevelSearchCV(model, BY_SOURCE)
    search.fit(X, y, sources=np.arange(500) % 30, X_val=X[:30], y_val=np.zeros(30))
    assert_is_plain(search, X, y)


def test_a_source_of_hard_rows_is_not_a_bad_one(rng):
    model, X, y = clean("iris", rng)
    confidence = clone(model).fit(X, y).predict_proba(X).max(axis=1)
    search = BilevelSearchCV(model, BY_SOURCE)
    assert_is_plain(search.fit(X, y, sources=confidence < np.median(confidence)), X, y)


@pytest.mark.parametrize("is_trusted", [False, True])
@pytest.mark.parametrize(
    "backend", ["aid", "f2ba", pytest.param("stable", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("is_classifier", [True, False])
def test_a_source_of_pure_noise_gets_a_weight_near_zero(
    is_classifier, backend, is_trusted, rng
):
    X, y = separated(1800)
    if not is_classifier:
        y = X[:, :3].sum(axis=1) + rng.normal(size=len(X))
    trusted = {"X_val": X[600:], "y_val": y[600:]} if is_trusted else {}
    X, y, sources = X[:600], y[:600], np.tile(["lab", "web", "crowd"], 200)
    y[sources == "web"] = rng.permutation(y[sources == "web"])
    estimator = TIGHT if is_classifier else Ridge()
    search = BilevelSearchCV(estimator, BY_SOURCE, backend=backend, random_state=0)
    weights = search.fit(X, y, sources=sources, **trusted).source_weights_
    assert weights["web"] < 0.05 * max(weights["lab"], weights["crowd"])
    assert_array_equal(search.sample_weight_, [weights[source] for source in sources])
    assert search.sample_weight_.mean() == pytest.approx(1)


@pytest.mark.parametrize("by_source", [False, True])
def test_many_small_sources_of_noise_are_found(by_source, rng):
    (X, y), sources = separated(600), np.arange(600) % 30
    is_bad = sources < 10
    y[is_bad] = rng.permutation(y[is_bad])
    cv = list(GroupKFold(5).split(X, y, sources)) if by_source else 5
    search = BilevelSearchCV(TIGHT, BY_SOURCE, cv=cv).fit(X, y, sources=sources)
    assert search.sample_weight_[is_bad].mean() < 0.1


def test_trusted_rows_decide_between_two_sources_that_contradict_each_other():
    estimator, X, y = make("binary", n=700)
    sources = np.arange(600) % 2
    search = BilevelSearchCV(estimator, BY_SOURCE)
    search.fit(
        X[:600], y[:600] ^ sources, sources=sources, X_val=X[600:], y_val=y[600:]
    )
    assert search.source_weights_[1] < 0.15 * search.source_weights_[0]


def test_class_weights_undo_a_shift_of_the_classes():
    estimator, X, y = make("binary", n=6000)
    keep = (y[:3000] == 0) | (np.arange(3000) % 5 == 0)
    search = BilevelSearchCV(estimator, SampleWeight("class"))
    search.fit(X[:3000][keep], y[:3000][keep], X_val=X[3000:], y_val=y[3000:])
    weights = search.class_weights_
    assert weights[1] / weights[0] == pytest.approx(5, rel=0.2)
