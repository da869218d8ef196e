import pickle
import signal
import threading
import tracemalloc
import warnings
from itertools import product

import joblib
import numpy as np
import pytest
import skops.io
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, Ridge, TweedieRegressor
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_info

from skbilevel import AID, BilevelSearchCV, Penalty
from skbilevel.tuning.data import rows as rows_module
from tests.samples import KINDS, central_differences, make, output, reference_losses

pytestmark = pytest.mark.filterwarnings(
    "ignore:The best penalty", "ignore:The least populated"
)
TUNES = ["penalty", "feature_penalty", "sample_weight"]


def fitted(estimator, X, y, tune="penalty", weights=None, **options):
    return BilevelSearchCV(estimator, tune, **options).fit(X, y, weights)


@pytest.mark.parametrize(
    ("tune", "backend"), [*product(TUNES, ["aid", "f2ba"]), ("penalty", "stable")]
)
def test_a_training_fold_that_lacks_a_class(tune, backend, rng):
    y = np.repeat([0, 1, 2], [5, 4, 1])
    X = rng.normal(size=(10, 3)) + y[:, None]
    search = fitted(LogisticRegression(), X, y, tune, backend=backend)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert (search.predict_proba(X).max(axis=0) > 0.01).all()


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shrinkage", ["auto", 0])
@pytest.mark.parametrize(
    "kind",
    [
        "targets",
        "multinomial",
        *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("ridge", "binary")),
    ],
)
def test_zero_constant_and_equal_columns(kind, shrinkage, form):
    estimator, X, y = make(kind, d=3)
    X = form(np.c_[X, np.zeros(120), np.full(120, 7.3), X[:, 0]])
    coef = fitted(
        estimator, X, y, Penalty("feature", shrinkage=shrinkage)
    ).best_estimator_.coef_
    assert_allclose(coef[..., 3:5], 0, atol=1e-6)
    assert np.isfinite(coef).all()


@pytest.mark.parametrize("backend", ["aid", "f2ba"])
def test_separable_classes_and_pure_noise_end_at_a_bound(backend, rng):
    X, y = rng.normal(size=(100, 8)), np.arange(100) % 2
    for label in (0, 1):  # a chance correlation would give the folds a real minimum
        X[y == label] -= X[y == label].mean(axis=0)
    for estimator, rows, side in [
        (LogisticRegression(), X + 10 * y[:, None], "lower"),
        (LogisticRegression(), X, "upper"),
        (Ridge(), X, "upper"),
    ]:
        with pytest.warns(ConvergenceWarning, match=f"{side} bound"):
            assert fitted(estimator, rows, y, backend=backend).result_.at_bound.any()


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("d", [6, 60, 300])
@pytest.mark.parametrize("kind", KINDS)
def test_units_do_not_matter(kind, d, scale):
    estimator, X, y = make(kind, d=d)
    expected = output(fitted(estimator, X, y), X)
    assert_allclose(
        output(fitted(estimator, X * scale, y), X * scale), expected, atol=1e-4
    )


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("d", [6, 60, 300])
@pytest.mark.parametrize("kind", ["ridge", "targets"])
def test_the_targets_units_do_not_matter(kind, d, scale):
    estimator, X, y = make(kind, d=d)
    found = fitted(estimator, X, y * scale).predict(X) / scale
    assert_allclose(found, fitted(estimator, X, y).predict(X), atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_large_offsets_do_not_matter(kind):
    estimator, X, y = make(kind)
    shift = 1e7 * isinstance(estimator, Ridge)
    moved = output(fitted(estimator, X + 1e6, y + shift), X + 1e6) - shift
    assert_allclose(moved, output(fitted(estimator, X, y), X), atol=1e-5)


@pytest.mark.parametrize("tune", TUNES)
@pytest.mark.parametrize(
    "kind",
    [
        "targets",
        "multinomial",
        *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("ridge", "binary")),
    ],
)
def test_integer_weights_are_repeated_rows(kind, tune, rng):
    (estimator, X, y), counts = make(kind), rng.integers(0, 4, 120)
    X[counts == 0] = 1e3  # rows of weight zero count for nothing
    rows, splits = np.repeat(np.arange(120), counts), list(KFold(4).split(X))
    matching = [
        [np.flatnonzero(np.isin(rows, side)) for side in split] for split in splits
    ]
    weighted = fitted(estimator, X, y, tune, counts, cv=splits)
    repeated = fitted(estimator, X[rows], y[rows], tune, cv=matching)
    assert_allclose(output(weighted, X[rows]), output(repeated, X[rows]), atol=1e-6)


@pytest.mark.parametrize(
    "kind", ["ridge", pytest.param("binary", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_float32_is_not_copied_and_gives_the_same_model(kind):
    estimator, X, y = make(kind, n=20_000, d=300)
    single = X.astype(np.float32)
    tracemalloc.start()
    search = fitted(estimator, single, y, cv=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < single.nbytes
    assert search.best_estimator_.coef_.dtype == np.float32
    assert_allclose(
        output(search, single), output(fitted(estimator, X, y, cv=3), X), atol=1e-4
    )


@pytest.mark.parametrize("container", ["matrix", "array"])
@pytest.mark.parametrize("name", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
def test_every_sparse_format(name, container):
    estimator, X, y = make("binary", n=60)
    search = fitted(estimator, getattr(sparse, f"{name}_{container}")(X), y)
    assert_allclose(output(search, X), output(fitted(estimator, X, y), X), atol=1e-8)


@pytest.mark.parametrize("tune", TUNES)
def test_read_only_and_memory_mapped_input(tune, tmp_path):
    estimator, X, y = make("ridge")
    joblib.dump((X, y, np.ones(120)), tmp_path / "data")
    mapped, target, weights = joblib.load(tmp_path / "data", mmap_mode="r")
    search = fitted(estimator, mapped, target, tune, weights)
    assert_allclose(search.predict(X), fitted(estimator, X, y, tune).predict(X))


def test_duplicate_sparse_entries_are_summed_in_a_copy():
    estimator, X, y = make("ridge")
    plain = sparse.csr_array(X)
    parts = (
        np.repeat(plain.data / 2, 2),
        np.repeat(plain.indices, 2),
        2 * plain.indptr,
    )
    doubled = sparse.csr_array(parts, shape=X.shape)
    assert_allclose(
        fitted(estimator, doubled, y).penalty_, fitted(estimator, X, y).penalty_
    )
    assert len(doubled.data) == 2 * plain.nnz


@pytest.mark.parametrize(
    ("argument", "value", "message"),
    [
        ("X", np.nan, "X contains NaN"),
        ("X", np.inf, "X contains inf"),
        ("y", np.nan, "y contains NaN"),
        ("y", 1, "y has only one class"),
        ("sample_weight", np.inf, "sample_weight contains inf"),
    ],
)
def test_bad_values_are_named(argument, value, message):
    estimator, X, y = make("binary")
    arguments = {"X": X, "y": y.astype(float), "sample_weight": np.ones(120)}
    arguments[argument][:] = value
    with pytest.raises(ValueError, match=message):
        BilevelSearchCV(estimator).fit(**arguments)


seeded = settings(max_examples=15, deadline=None, derandomize=True, database=None)
problems = given(st.sampled_from(KINDS), st.integers(0, 10**6), st.integers(2, 9))


@seeded
@problems
def test_order_labels_and_storage_do_not_matter(kind, seed, d):
    (estimator, X, y), rng = make(kind, d=d, seed=seed), np.random.default_rng(seed)
    rows, columns, splits = (
        rng.permutation(120),
        rng.permutation(d),
        list(KFold(3).split(X)),
    )
    tune = Penalty("feature", shrinkage=1)
    expected = fitted(estimator, X, y, tune, cv=splits)
    moved = [[np.argsort(rows)[side] for side in split] for split in splits]
    renamed = y if isinstance(estimator, Ridge) else np.array(["z", "y", "x"])[y]
    search = fitted(
        estimator, sparse.csr_array(X[rows][:, columns]), renamed[rows], tune, cv=moved
    )
    assert_allclose(search.penalty_, expected.penalty_[columns], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The search fell short")
@pytest.mark.parametrize(("backend", "rtol"), [("aid", 1e-5), ("f2ba", 1e-3)])
@seeded
@problems
@pytest.mark.slow
def test_hypergradients_on_random_problems(backend, rtol, kind, seed, d):
    estimator, X, y = make(kind, d=d, seed=seed)
    result = fitted(
        estimator, X, y, backend=backend, cv=KFold(2), max_iter=0, tol=1e-9
    ).result_

    def loss(x):
        return reference_losses(estimator, X, y, np.exp(x), KFold(2).split(X)).mean()

    assert_allclose(result.jac, central_differences(loss, result.x, 1e-3), rtol=rtol)


def test_ctrl_c_stops_the_workers(monkeypatch, request):
    estimate, is_first, running = AID.estimate, threading.Lock(), []

    def endless(*arguments):
        running.append(1)
        try:
            if is_first.acquire(blocking=False):
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            for _ in range(5000):
                estimate(*arguments)
            running.append("ran to its end")
        finally:
            running.remove(1)

    # A background job inherits a handler that ignores the signal.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    monkeypatch.setattr(rows_module, "_SMALL_PASS", 0)
    monkeypatch.setattr(AID, "estimate", endless)
    with pytest.raises(KeyboardInterrupt):
        fitted(*make("binary"), n_jobs=2)
    assert not running


def test_global_state_is_left_alone():
    def state():
        return np.random.get_state()[1].tolist(), warnings.filters[:], threadpool_info()  # noqa: NPY002

    before = state()
    fitted(*make("binary", n=400), backend="stable", escape="perturb", n_jobs=2)
    assert state() == before


def test_no_square_matrix_of_many_features(rng):
    X = rng.normal(size=(60, 5000))
    tracemalloc.start()
    fitted(LogisticRegression(), X, X[:, :500].sum(axis=1) > 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5000**2 * 8 / 10


@pytest.mark.parametrize("tune", [*TUNES, [Penalty([0, 1] * 25), "sample_weight"]])
@pytest.mark.parametrize(
    "estimator", [LogisticRegression(), TweedieRegressor(power=1.5)]
)
def test_a_fitted_search_is_small_and_loads_whole(estimator, tune, tmp_path):
    _, X, y = make("binary", n=1000, d=50)
    search = fitted(estimator, X, y, tune, backend=AID(), cv=3)
    assert len(pickle.dumps(search)) < X.nbytes / 5
    joblib.dump(search, tmp_path / "search")
    saved = skops.io.dumps(search)
    for loaded in (
        pickle.loads(pickle.dumps(search)),
        joblib.load(tmp_path / "search"),
        skops.io.loads(saved, trusted=skops.io.get_untrusted_types(data=saved)),
    ):
        assert_array_equal(output(loaded, X), output(search, X))
        assert_array_equal(loaded.result_.x, search.result_.x)
        assert vars(loaded).keys() == vars(search).keys()
