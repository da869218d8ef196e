import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_digits, load_iris, make_classification
from sklearn.linear_model import (
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    RidgeClassifier,
)
from sklearn.metrics import balanced_accuracy_score, f1_score, log_loss, roc_auc_score
from sklearn.model_selection import KFold, TimeSeriesSplit
from sklearn.preprocessing import minmax_scale
from sklearn.svm import LinearSVC

from skbilevel import BilevelSearchCV, Penalty, SampleWeight
from tests.samples import make, output

TIGHT = LogisticRegression(solver="newton-cg", tol=1e-10, max_iter=1000)


def noisy(n=500, share=0.3, seed=0):
    """Return rows, their labels with some redrawn, which are right, and clean rows."""
    options = {"n_informative": 6, "n_classes": 3, "n_clusters_per_class": 1}
    X, truth = make_classification(
        3 * n, 10, class_sep=2, flip_y=0, random_state=seed, **options
    )
    rng = np.random.default_rng(seed)
    y = np.where(
        rng.random(n) < share, (truth[:n] + rng.integers(1, 3, n)) % 3, truth[:n]
    )
    return X[:n], y, y == truth[:n], (X[n:], truth[n:])


def test_repairs_digits_with_no_trusted_rows(rng):
    X, truth = load_digits(return_X_y=True)
    X, y = (
        X / 16,
        np.where(rng.random(1200) < 0.4, rng.integers(10, size=1200), truth[:1200]),
    )
    model, test = LogisticRegression(max_iter=1000), (X[1200:], truth[1200:])
    search = BilevelSearchCV(model, "sample_weight").fit(X[:1200], y)
    assert search.result_.success
    assert search.score(*test) > model.fit(X[:1200], y).score(*test) + 0.02
    assert roc_auc_score(y == truth[:1200], search.label_quality_) > 0.98
    assert search.best_params_ == {}


@pytest.mark.parametrize("is_trusted", [False, True])
@pytest.mark.parametrize(
    ("estimator", "backend", "form"),
    [
        *[(TIGHT, b, np.asarray) for b in ("aid", "f2ba", "itd", "stable", "stocbio")],
        (TIGHT, "aid", sparse.csr_array),
        (RidgeClassifier(), "aid", np.asarray),
        (LinearSVC(), "f2ba", sparse.csr_array),
    ],
)
def test_finds_the_wrong_labels(estimator, backend, form, is_trusted):
    X, y, is_right, (X_ok, y_ok) = noisy()
    trusted = {"X_val": form(X_ok[:200]), "y_val": y_ok[:200]} if is_trusted else {}
    search = BilevelSearchCV(estimator, "sample_weight", backend=backend)
    search.fit(form(X), y, **trusted)
    weights, quality = search.sample_weight_, search.label_quality_
    assert roc_auc_score(is_right, quality) > 0.97
    assert weights[~is_right].mean() < 0.3 * weights[is_right].mean()
    assert 0 <= quality.min() <= quality.max() <= 1
    assert weights.mean() == pytest.approx(1)
    assert f1_score(~is_right, search.label_issues_) > 0.9


@pytest.mark.parametrize(
    "tune",
    [
        "sample_weight",
        SampleWeight("class"),
        [Penalty(), SampleWeight()],
        ["sample_weight", "feature_penalty"],
    ],
)
def test_given_weights_multiply_and_a_clone_refits_the_same(tune, rng):
    X, y, *_ = noisy(n=200)
    given = rng.integers(0, 4, len(y))
    search = BilevelSearchCV(TIGHT, tune).fit(X, y, given)
    assert search.sample_weight_.sum() == pytest.approx(given.sum())
    assert_array_equal(search.sample_weight_ > 0, given > 0)
    again = clone(search.best_estimator_).fit(X, y, search.sample_weight_)
    assert_allclose(output(search, X), output(again, X), atol=1e-6)


def test_results_follow_the_order_of_the_rows(rng):
    X, y, *_ = noisy(n=150)
    order, splits = rng.permutation(len(y)), list(KFold(3).split(X))
    moved = [tuple(np.argsort(order)[side] for side in split) for split in splits]
    first = BilevelSearchCV(TIGHT, "sample_weight", cv=splits).fit(X, y)
    second = BilevelSearchCV(TIGHT, "sample_weight", cv=moved).fit(X[order], y[order])
    assert_allclose(second.sample_weight_, first.sample_weight_[order], atol=1e-6)
    assert_allclose(second.label_quality_, first.label_quality_[order], atol=1e-6)


def test_rows_that_are_never_held_out_get_a_quality_too():
    X, y, is_right, _ = noisy()
    search = BilevelSearchCV(TIGHT, "sample_weight", cv=TimeSeriesSplit(3)).fit(X, y)
    assert roc_auc_score(is_right[:125], search.label_quality_[:125]) > 0.95


def test_the_refit_can_include_the_trusted_rows():
    X, y, _, (X_ok, y_ok) = noisy(n=100)
    search = BilevelSearchCV(TIGHT, SampleWeight(include_trusted=True))
    search.fit(X, y, X_val=X_ok, y_val=y_ok)
    weights = np.r_[search.sample_weight_, np.ones(len(y_ok))]
    expected = clone(TIGHT).fit(np.r_[X, X_ok], np.r_[y, y_ok], weights)
    assert_allclose(output(search, X), output(expected, X), atol=1e-6)


@pytest.mark.filterwarnings("ignore:The best penalty")
@pytest.mark.parametrize("also", [[], ["penalty"], ["feature_penalty"]])
def test_a_glm_keeps_its_alpha_when_the_trusted_rows_join_the_refit(also, rng):
    X = rng.normal(size=(200, 4))
    y = rng.poisson(np.exp(1 + X[:, 0] / 2))
    model = PoissonRegressor(alpha=0.3, solver="newton-cholesky", tol=1e-12)
    search = BilevelSearchCV(model, [SampleWeight(include_trusted=True), *also])
    search.fit(X[:80], y[:80], X_val=X[80:], y_val=y[80:])
    weights = np.r_[search.sample_weight_, np.ones(120)]
    expected = clone(search.best_estimator_).fit(X, y, weights)
    assert_allclose(search.predict(X), expected.predict(X), rtol=1e-6)
    assert also or search.best_estimator_.alpha == 0.3


def test_a_class_that_the_trusted_rows_lack_keeps_some_weight():
    X, y, _, (X_ok, y_ok) = noisy(share=0)
    search = BilevelSearchCV(TIGHT, "sample_weight")
    search.fit(X, y, X_val=X_ok[y_ok < 2], y_val=y_ok[y_ok < 2])
    assert search.sample_weight_[y == 2].mean() > 0.5


@pytest.mark.parametrize("tune", ["sample_weight", ["penalty", "sample_weight"]])
@pytest.mark.filterwarnings("ignore:The best penalty")
@pytest.mark.parametrize("size", [30, 1e6])
def test_gross_errors_in_a_target_do_not_reach_the_model(size, tune, rng):
    X, coef = rng.normal(size=(400, 8)), rng.normal(size=8)
    is_wrong = rng.random(400) < 0.1
    y = X @ coef + rng.normal(size=400) + is_wrong * size * rng.choice([-1, 1, 1], 400)
    search = BilevelSearchCV(Ridge(), tune).fit(X, y)
    ours, oracle = (
        1 + ((model.coef_ - coef) ** 2).sum() + model.intercept_**2
        for model in (search.best_estimator_, Ridge().fit(X[~is_wrong], y[~is_wrong]))
    )
    assert ours < 1.1 * oracle
    assert search.sample_weight_[is_wrong].max() < 0.01


def test_does_no_harm_to_clean_imbalanced_labels():
    X, y = make_classification(
        6000, weights=[0.9], flip_y=0, class_sep=0.7, random_state=0
    )
    plain, ours = (
        balanced_accuracy_score(
            y[2000:], model.fit(X[:2000], y[:2000]).predict(X[2000:])
        )
        for model in (clone(TIGHT), BilevelSearchCV(TIGHT, "sample_weight"))
    )
    assert ours > plain - 0.01


@pytest.mark.parametrize("backend", ["aid", "f2ba"])
@pytest.mark.slow
def test_memory_is_linear_in_the_rows(backend):
    peaks = []
    for n in (1000, 4000):
        X, y, *_ = noisy(n=n)
        tracemalloc.start()
        BilevelSearchCV(TIGHT, "sample_weight", backend=backend).fit(X, y)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 4.5 * peaks[0]


@pytest.mark.parametrize(
    ("estimator", "tune", "arguments", "message"),
    [
        (TIGHT, SampleWeight("rows"), {}, "by='rows'"),
        (TIGHT, SampleWeight("source"), {}, "sources"),
        (TIGHT, "sample_weight", {"sources": np.zeros(120)}, "sources"),
        (TIGHT, SampleWeight("source"), {"sources": [1, 2]}, "sources must hold"),
        (TIGHT, SampleWeight(include_trusted=True), {}, "X_val"),
        (TIGHT, ["sample_weight", SampleWeight("class")], {}, "one of each"),
        (TIGHT, SampleWeight(max_noise=20), {}, "max_noise must be a share"),
        (TIGHT, SampleWeight(max_noise=-1), {}, "max_noise"),
        (Ridge(), SampleWeight("class"), {}, "needs a classifier"),
        (LogisticRegression(C=np.inf), "sample_weight", {}, "no penalty"),
        (Ridge(alpha=-1), "sample_weight", {}, "alpha must be"),
    ],
)
def test_refuses(estimator, tune, arguments, message):
    _, X, y = make("binary")
    with pytest.raises(ValueError, match=message):
        BilevelSearchCV(estimator, tune).fit(X, y, **arguments)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"criterion": "robust"},
        {"optimizer": "adam"},
        {"tune": SampleWeight(shrinkage=0.01)},
    ],
)
def test_clean_and_weakly_scaled_rows_give_the_plain_model(options):
    X, y = load_iris(return_X_y=True)
    X = minmax_scale(X)
    search = BilevelSearchCV(TIGHT, **{"tune": "sample_weight", **options}).fit(X, y)
    assert_allclose(output(search, X), output(clone(TIGHT).fit(X, y), X), atol=1e-6)
    assert_array_equal(search.noise_matrix_, np.eye(3))
    assert_array_equal(search.suggested_labels_, y)
    assert search.result_.success
    assert not search.label_issues_.any()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"criterion": "robust"},
        {"optimizer": "adam"},
        {"tune": SampleWeight(shrinkage=1)},
    ],
)
def test_noisy_labels_give_better_probabilities(options):
    X, y, _, (X_ok, y_ok) = noisy()
    search = BilevelSearchCV(TIGHT, **{"tune": "sample_weight", **options})
    ours, plain = (
        log_loss(y_ok, model.fit(X, y).predict_proba(X_ok))
        for model in (search, clone(TIGHT))
    )
    assert ours < 0.6 * plain


def test_reports_noise_by_class_in_the_users_labels(rng):
    X, truth, *_ = noisy(n=1500, share=0)
    names = np.array(["ant", "bee", "cat"])
    y = np.where((truth == 0) & (rng.random(1500) < 0.3), 2, truth)
    search = BilevelSearchCV(TIGHT, "sample_weight").fit(X, names[y])
    assert_allclose(
        search.noise_matrix_, [[0.7, 0, 0.3], [0, 1, 0], [0, 0, 1]], atol=0.05
    )
    assert np.mean(search.suggested_labels_ == names[truth]) > 0.97
    restored = np.bincount(y, search.sample_weight_)
    assert_allclose(restored, np.bincount(truth), rtol=0.07)


@pytest.mark.parametrize("class_weight", ["balanced", {0: 1, 1: 20}])
@pytest.mark.parametrize("is_trusted", [False, True])
def test_class_weight_keeps_its_meaning(class_weight, is_trusted, rng):
    X, truth = make_classification(9000, weights=[0.95], flip_y=0, random_state=0)
    y = np.where(rng.random(9000) < np.where(truth, 0.2, 0.005), 1 - truth, truth)
    model = clone(TIGHT).set_params(class_weight=class_weight)
    trusted = {"X_val": X[2000:3000], "y_val": truth[2000:3000]} if is_trusted else {}
    search = BilevelSearchCV(model, "sample_weight").fit(X[:2000], y[:2000], **trusted)
    ours, plain = (
        balanced_accuracy_score(truth[3000:], each.predict(X[3000:]))
        for each in (search, model.fit(X[:2000], y[:2000]))
    )
    assert ours > plain - 0.01


def test_the_newest_rows_are_weighed_and_unused_ones_keep_their_weight():
    X, y, is_right, _ = noisy(n=900)
    splits = list(TimeSeriesSplit(3).split(X[:800]))
    search = BilevelSearchCV(TIGHT, "sample_weight", cv=splits).fit(X, y)
    weights = search.sample_weight_
    assert_allclose(weights[800:], 1)
    assert not search.label_issues_[800:].any()
    assert_allclose(weights[:800].reshape(4, -1).mean(axis=1), 1, atol=0.1)
    assert roc_auc_score(is_right[600:800], weights[600:800]) > 0.95


def test_a_few_trusted_rows_add_to_the_others():
    X, y, is_right, (X_ok, y_ok) = noisy()
    search = BilevelSearchCV(TIGHT, "sample_weight")
    alone = search.fit(X, y).score(X_ok, y_ok)
    assert (
        search.fit(X, y, X_val=X_ok[:6], y_val=y_ok[:6]).score(X_ok, y_ok)
        > alone - 0.01
    )
    assert f1_score(~is_right, search.label_issues_) > 0.9


def test_with_trusted_rows_a_weight_counts_as_copies_in_any_order(rng):
    X, y, _, (X_ok, y_ok) = noisy(n=300)
    copies = rng.integers(0, 3, 300)
    rows = rng.permutation(np.repeat(np.arange(300), copies))
    first, second = (
        BilevelSearchCV(TIGHT, "sample_weight").fit(
            *data, X_val=X_ok[:50], y_val=y_ok[:50]
        )
        for data in [(X, y, copies), (X[rows], y[rows])]
    )
    assert_allclose(first.noise_matrix_, second.noise_matrix_, atol=1e-3)
    assert_allclose(first.predict_proba(X), second.predict_proba(X), atol=0.01)


@pytest.mark.filterwarnings("ignore:The least populated class")
def test_a_class_of_one_row_is_no_wrong_label():
    X, y, *_ = noisy(share=0)
    X[0], y[0] = 9, 3
    search = BilevelSearchCV(TIGHT, "sample_weight").fit(X, y)
    assert search.sample_weight_[0] > 0.9
    assert search.predict(X[:1]) == [3]


@pytest.mark.parametrize("share", [0.0, 0.2])
def test_a_curved_border_is_not_taken_for_noise(rng, share):
    X = rng.normal(size=(8000, 3))
    # The first class also has an island, deep in the side of the second.
    truth = (X[:, 0] > 0) & (np.hypot(X[:, 0] - 1.8, X[:, 1]) > 0.8)
    y = (truth ^ (rng.random(len(X)) < share))[:2000]
    search = BilevelSearchCV(LogisticRegression(), "sample_weight").fit(X[:2000], y)
    models = search, LogisticRegression().fit(X[:2000], y)
    ours, plain = (log_loss(truth[2000:], m.predict_proba(X[2000:])) for m in models)
    assert ours < 1.02 * plain
    is_island = (X[:2000, 0] > 0) & ~truth[:2000] & ~y
    assert search.label_issues_[is_island].mean() < 0.3


def plateau(n, rng):
    """Return rows with no wrong label, whose chance levels off at 0.65."""
    X = np.c_[rng.lognormal(0, 0.7, n), rng.normal(size=(n, 2))]
    return X, rng.random(n) < 0.65 * (1 - np.exp(-(X[:, 0] ** 2)))


@pytest.mark.parametrize("remedy", ["trusted rows", "max_noise"])
def test_a_plateau_looks_like_noise_until_it_is_overruled(remedy, rng):
    (X, y), (X_val, y_val), (X_new, y_new) = (
        plateau(n, rng) for n in (2000, 100, 4000)
    )
    search = BilevelSearchCV(TIGHT, SampleWeight())
    assert search.fit(X, y).label_issues_.mean() > 0.1
    if remedy == "max_noise":
        search.set_params(tune__max_noise=0.01).fit(X, y)
    else:
        search.fit(X, y, X_val=X_val, y_val=y_val)
    ours, plain = (
        log_loss(y_new, model.predict_proba(X_new))
        for model in (search, clone(TIGHT).fit(X, y))
    )
    assert ours < 1.03 * plain
    assert search.label_issues_.mean() < 0.02


@pytest.mark.parametrize("max_noise", [0, 0.1, 0.5])
def test_no_more_noise_is_believed_than_max_noise(max_noise):
    X, y, *_ = noisy(share=0.3)
    search = BilevelSearchCV(TIGHT, SampleWeight(max_noise=max_noise)).fit(X, y)
    rates = 1 - search.noise_matrix_.diagonal()
    assert_allclose(rates, min(max_noise, 0.3), atol=0.05 if max_noise > 0.3 else 1e-9)
    assert (np.ptp(search.sample_weight_) < 1e-12) == (max_noise == 0)
