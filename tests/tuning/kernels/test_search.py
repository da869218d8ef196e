"""A search over a kernel model, as a user of GridSearchCV meets it."""

import pickle

import numpy as np
import pandas as pd
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.kernel_approximation import Nystroem
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    LeaveOneOut,
    cross_val_score,
)
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import SVC, SVR

from skbilevel import AGD, AID, BilevelSearchCV, ColumnScaler, LengthScale, Penalty
from tests.tuning.kernels.samples import MODELS, make

MSE, CV = "neg_mean_squared_error", KFold(3)
BY_FEATURE = ["penalty", LengthScale("feature", shrinkage=2)]


def output(model, X):
    return getattr(model, "decision_function", model.predict)(X)


def nystroem(model):
    return make_pipeline(Nystroem(n_components=30, random_state=0), model)


def best_of_grid(model, X, y, penalties, gammas, scoring=MSE):
    name = "alpha" if hasattr(model, "alpha") else "C"
    grid = {name: penalties, "gamma": gammas}
    return GridSearchCV(model, grid, cv=CV, scoring=scoring).fit(X, y).best_score_


@pytest.mark.parametrize("kind", MODELS)
def test_it_is_as_good_as_a_grid_on_new_rows(kind):
    (X, y), model = make(kind, n=2200), MODELS[kind]
    search = BilevelSearchCV(model).fit(X[:200], y[:200])
    name = "alpha" if kind == "ridge" else "C"
    grid = {name: np.logspace(-2, 2, 5), "gamma": np.logspace(-2, 0, 3)}
    peer = GridSearchCV(model, grid, cv=3).fit(X[:200], y[:200])
    assert search.score(X[200:], y[200:]) > peer.score(X[200:], y[200:]) - 0.02
    best, params = search.best_estimator_, search.best_params_
    assert set(params) == set(grid) | ({"epsilon"} if kind == "svr" else set())
    assert best.get_params() == clone(model).set_params(**params).get_params()
    assert_allclose(search.length_scale_, [(2 * params["gamma"]) ** -0.5] * 4)
    table = pd.DataFrame(search.cv_results_)
    assert table["params"][search.best_index_] == params
    assert table["param_gamma"][search.best_index_] == params["gamma"]


@pytest.mark.parametrize("kind", ["ridge", "svr"])
@pytest.mark.parametrize("shape", ["line", "ripples"])
def test_it_crosses_the_valley_and_the_plateau(kind, shape, rng):
    """A line needs a far longer length scale than the start, and ripples a shorter."""
    X = rng.uniform(0, 1, (240, 8 if shape == "line" else 1))
    y = rng.normal(X.sum(axis=1) - 4 if shape == "line" else np.sin(70 * X[:, 0]), 0.3)
    search = BilevelSearchCV(MODELS[kind], cv=CV).fit(X, y)
    gammas = np.logspace(-3, -1, 3) if shape == "line" else np.logspace(2, 4, 5)
    penalties = np.logspace(-3, 0, 4) ** (1 if kind == "ridge" else -1)
    penalties = penalties[2:] if shape == "ripples" else penalties
    assert search.best_score_ > 1.02 * best_of_grid(
        MODELS[kind], X, y, penalties, gammas
    )


def test_a_classifier_finds_a_checkerboard(rng):
    X = rng.uniform(0, 6, (1200, 2))
    y = np.floor(X).sum(axis=1) % 2
    assert (
        BilevelSearchCV(SVC(), cv=3).fit(X[:600], y[:600]).score(X[600:], y[600:]) > 0.8
    )


@pytest.mark.parametrize("tune", ["length_scale", BY_FEATURE], ids=["one", "each"])
@pytest.mark.parametrize(
    ("estimator", "kind"),
    [
        (KernelRidge(kernel="rbf"), "targets"),
        (KernelRidge(kernel="laplacian"), "ridge"),
        (KernelRidge(kernel="poly"), "ridge"),
        (make_pipeline(StandardScaler(), SVR(tol=1e-6)), "svr"),
        (nystroem(Ridge()), "ridge"),
        (
            Pipeline([("all", make_pipeline(StandardScaler(), *nystroem(Ridge())))]),
            "ridge",
        ),
    ],
)
def test_the_best_estimator_refits_to_itself_and_to_its_score(estimator, kind, tune):
    X, y = make(kind)
    X = pd.DataFrame(X, columns=list("abcd"))
    search = BilevelSearchCV(estimator, tune, cv=CV).fit(X, y)
    best = search.best_estimator_
    again = clone(best).set_params(**search.best_params_)
    assert repr(again) == repr(best)
    assert_allclose(again.fit(X, y).predict(X), search.predict(X), atol=1e-5)
    expected = cross_val_score(best, X, y, cv=CV, scoring=MSE).mean()
    assert search.best_score_ == pytest.approx(expected, rel=2e-3)
    saved = skops.io.dumps(search)
    trusted = skops.io.get_untrusted_types(data=saved)
    for loaded in (skops.io.loads(saved, trusted), pickle.loads(pickle.dumps(search))):
        assert_array_equal(loaded.predict(X), search.predict(X))


@pytest.mark.parametrize("model", [KernelRidge(), SVR(kernel="linear")])
def test_a_linear_kernel_has_no_gamma(model, rng):
    X = rng.normal(size=(60, 20))
    y = rng.normal(X.sum(axis=1), 3)
    search = BilevelSearchCV(model, cv=CV).fit(X, y)
    assert "gamma" not in search.best_params_
    assert search.best_score_ > 1.02 * best_of_grid(
        model, X, y, np.logspace(-1, 1, 5), [1]
    )


@pytest.mark.parametrize("gamma", ["scale", "auto", 0.2])
def test_what_is_not_tuned_is_the_estimators_own(gamma):
    X, y = make("svr")
    X *= np.linspace(0.2, 2, len(X))[:, None]  # so each fold has a "scale" of its own
    model = SVR(C=3.0, gamma=gamma, epsilon=0.05)
    for tune, name in ((Penalty(), "C"), (LengthScale(), "gamma")):
        search = BilevelSearchCV(model, tune, cv=CV).fit(X, y)
        assert list(search.best_params_) == [name]
        expected = cross_val_score(search.best_estimator_, X, y, cv=CV, scoring=MSE)
        assert search.best_score_ == pytest.approx(expected.mean(), rel=1e-3)


@pytest.mark.parametrize(
    "backend",
    [
        "f2ba",
        AID(inner=AGD(momentum="nesterov")),
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("itd", "stable", "stocbio")
        ),
    ],
)
def test_the_backends_agree_on_kernel_ridge(backend):
    X, y = make("ridge", n=60)
    closed, other = (
        BilevelSearchCV(MODELS["ridge"], cv=CV, backend=each).fit(X, y)
        for each in ("aid", backend)
    )
    assert closed.result_.oracle_calls["lower_gradient"] == 0
    assert other.result_.oracle_calls["lower_gradient"] > 0
    assert other.best_score_ == pytest.approx(closed.best_score_, rel=5e-3)


@pytest.mark.parametrize(
    ("estimator", "kind"),
    [
        (MODELS["ridge"], "ridge"),
        (SVR(), "svr"),
        (SVC(), "binary"),
        (nystroem(LogisticRegression()), "binary"),
    ],
)
def test_useless_columns_get_long_length_scales(estimator, kind):
    X, y = make(kind, n=1200, p=10)
    one, each = (
        BilevelSearchCV(estimator, tune, cv=3).fit(X[:200], y[:200])
        for tune in ("length_scale", "feature_length_scale")
    )
    assert each.length_scale_.argmin() == 0
    assert each.length_scale_[:2].max() < np.median(each.length_scale_[2:])
    assert any(isinstance(step, ColumnScaler) for step in each.best_estimator_)
    errors = [1 - search.score(X[200:], y[200:]) for search in (one, each)]
    assert errors[1] < 0.85 * errors[0]


@pytest.mark.filterwarnings("ignore:The best")
@pytest.mark.parametrize("kind", ["ridge", "svr"])
def test_on_pure_noise_it_fits_nothing(kind, rng):
    X, y = rng.normal(size=(700, 15)), rng.normal(size=700)
    search = BilevelSearchCV(MODELS[kind], "feature_length_scale").fit(X[:200], y[:200])
    assert search.predict(X[200:]).var() < 0.05
    assert search.shrinkage_ == pytest.approx(25)


def test_length_scales_by_transformer_on_a_raw_table(rng):
    X, y = make("ridge", n=150)
    X = pd.DataFrame(X, columns=list("abcd")).assign(town=rng.choice(list("uvw"), 150))
    X.loc[0, "town"] = "rare"  # so the folds' columns differ
    blocks = [
        ("signal", StandardScaler(), ["a", "b"]),
        ("noise", StandardScaler(), ["c", "d"]),
        ("towns", OneHotEncoder(handle_unknown="ignore"), ["town"]),
    ]
    steps = make_pipeline(ColumnTransformer(blocks), SVR())
    search = BilevelSearchCV(steps, ["penalty", LengthScale("transformer")]).fit(X, y)
    scales = search.length_scale_
    assert scales[0] == scales[1] < scales[2] / 2
    assert np.ptp(scales[4:]) == 0
    assert (
        search.cv_results_["param_length_scale_signal"][search.best_index_] == scales[0]
    )


def test_float32_input_is_refitted_at_a_penalty_below_its_rounding(rng):
    X = rng.normal(size=(600, 3)).astype(np.float32)
    y = rng.normal(X.sum(axis=1) + X[:, 0] ** 2 / 10, 0.003)
    search = BilevelSearchCV(MODELS["ridge"], cv=CV).fit(X[:200], y[:200])
    own = clone(search.best_estimator_).fit(X[:200].astype(float), y[:200])
    assert_allclose(search.predict(X), own.predict(X.astype(float)), atol=1e-3)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("tune", ["penalty", BY_FEATURE], ids=["one", "each"])
@pytest.mark.filterwarnings("ignore:The search fell short. Reached max_iter")
@pytest.mark.slow
def test_units_and_storage_do_not_matter(kind, tune):
    X, y = make(kind)
    X = X.astype(np.float32).astype(float)
    units = 2.0 ** (np.array([-20, 0, 9, 30]) if tune == BY_FEATURE else 20)
    factor = 2.0**-20 if kind in ("ridge", "svr") else 1
    forms = [(X * units, factor), (sparse.csr_matrix(X), 1), (X.astype(np.float32), 1)]

    def compare(measure, **settings):
        search = BilevelSearchCV(MODELS[kind], tune, cv=CV, **settings)
        expected = measure(clone(search).fit(X, y), X, 1)
        for form, unit in forms:
            target = y if unit == 1 else y * unit
            yield measure(clone(search).fit(form, target), form, unit), expected

    # Rounding decides on which side of a kink libsvm ends, and so the path from there.
    # Those paths share their start, and end with the same criterion.
    has_kinks = kind != "ridge"
    for found, expected in compare(
        lambda search, X, unit: output(search, X) / unit,
        max_iter=0 if has_kinks else None,
    ):
        assert np.mean(np.abs(found - expected)) < 0.01 * expected.std()
    if has_kinks:
        for found, expected in compare(lambda s, _, unit: s.best_score_ / unit**2):
            assert found == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("kind", ["ridge", "svr", "binary"])
def test_a_weight_is_a_number_of_copies(kind, rng):
    (X, y), weights = make(kind, n=90), rng.integers(0, 4, 90)
    groups, rows = np.arange(90) % 3, np.arange(90).repeat(weights)
    search = BilevelSearchCV(MODELS[kind], cv=GroupKFold(3))
    weighted = clone(search).fit(X, y, weights, groups=groups)
    copied = clone(search).fit(X[rows], y[rows], groups=groups[rows])
    assert weighted.best_score_ == pytest.approx(copied.best_score_, rel=5e-3)
    assert_allclose(output(weighted, X), output(copied, X), atol=0.03)


@pytest.mark.parametrize(
    ("estimator", "kind", "scoring"),
    [
        (SVC(), "binary", "roc_auc"),
        (SVC(class_weight={0: 3.0}), "classes", "accuracy"),
        (make_pipeline(StandardScaler(), SVC(break_ties=True)), "classes", "f1_macro"),
        (SVC(), "binary", lambda model, X, y: model.score(X, y)),
        (SVR(), "svr", "neg_mean_absolute_error"),
        (KernelRidge(kernel="rbf"), "targets", "r2"),
        (
            nystroem(LogisticRegression(tol=1e-8, max_iter=1000)),
            "classes",
            "neg_log_loss",
        ),
    ],
)
def test_scores_are_those_of_scikit_learns_own_fits(estimator, kind, scoring):
    X, y = make(kind)
    search = BilevelSearchCV(estimator, "length_scale", scoring=scoring, cv=CV).fit(
        X, y
    )
    scores = search.cv_results_["mean_test_score"]
    assert search.best_score_ == scores.max()
    for number in (0, search.best_index_):
        own = clone(estimator).set_params(**search.cv_results_["params"][number])
        expected = cross_val_score(own, X, y, cv=CV, scoring=scoring).mean()
        # A row on the border may fall on either side, within libsvm's tolerance.
        slack = 1.5 / len(y) if kind in ("binary", "classes") else 1e-3
        assert scores[number] == pytest.approx(expected, abs=slack)


def test_it_goes_on_to_a_score_that_is_best_elsewhere():
    def small_gamma(model, X, y):
        return -abs(np.log(model.gamma / 0.005))

    search = BilevelSearchCV(SVC(), scoring=small_gamma, cv=CV).fit(*make("binary"))
    assert search.cv_results_["param_gamma"][0] > 0.05
    assert search.best_score_ > -0.6


@pytest.mark.parametrize("cv", [LeaveOneOut(), "loo"])
def test_leave_one_out_with_a_scorer_and_length_scales(cv):
    (X, y), scoring = make("ridge", n=40), "neg_mean_absolute_error"
    search = BilevelSearchCV(
        MODELS["ridge"], "feature_length_scale", cv=cv, scoring=scoring
    )
    best = search.fit(X, y).best_estimator_
    expected = cross_val_score(best, X, y, cv=LeaveOneOut(), scoring=scoring).mean()
    assert search.best_score_ == pytest.approx(expected)


@pytest.mark.parametrize("kind", MODELS)
def test_a_held_out_set(kind):
    X, y = make(kind, n=160)
    search = BilevelSearchCV(
        MODELS[kind], scoring=MSE if kind in "ridge svr" else "accuracy"
    )
    search.fit(X[:100], y[:100], X_val=X[100:], y_val=y[100:])
    assert search.best_score_ == pytest.approx(search.score(X[100:], y[100:]), abs=0.02)


@pytest.mark.parametrize("last", [[SVR()], [*nystroem(Ridge())]])
@pytest.mark.slow
def test_steps_that_give_frames(last):
    X, y = make("svr")
    X, steps = (
        pd.DataFrame(X, columns=list("abcd")),
        make_pipeline(StandardScaler(), *last),
    )
    search = BilevelSearchCV(steps, BY_FEATURE, cv=CV)
    expected = clone(search).fit(X, y).predict(X)
    with config_context(transform_output="pandas"):
        assert_allclose(clone(search).fit(X, y).predict(X), expected, atol=0.02)
    search.set_params(estimator=clone(steps).set_output(transform="pandas"))
    assert_allclose(search.fit(X, y).predict(X), expected, atol=0.02)


def test_a_fold_may_lack_a_class():
    X, y = make("classes")
    y[:3] = 7  # which the first fold never trains on
    search = BilevelSearchCV(SVC(), cv=CV, scoring="accuracy").fit(X, y)
    expected = cross_val_score(search.best_estimator_, X, y, cv=CV).mean()
    assert search.best_score_ == pytest.approx(expected, abs=1.5 / len(y))


@pytest.mark.parametrize("estimator", [SVR(), nystroem(PoissonRegressor())])
def test_the_answer_does_not_depend_on_n_jobs(estimator, capsys):
    X, y = make("svr")
    search = BilevelSearchCV(estimator, BY_FEATURE, cv=CV)
    alone = clone(search).fit(X, np.exp(y))
    together = search.set_params(n_jobs=2, verbose=1).fit(X, np.exp(y))
    assert_allclose(together.result_.x, alone.result_.x)
    assert "loss=" in capsys.readouterr().err


@pytest.mark.parametrize("estimator", [SVC(), nystroem(LogisticRegression())])
def test_a_pilot_on_part_of_the_table_leads_to_as_good_a_model(estimator, monkeypatch):
    X, y = make("binary", n=400)
    whole = BilevelSearchCV(estimator, "length_scale").fit(X, y)
    monkeypatch.setattr("skbilevel.tuning.kernels.pilot._MAX_ROWS", 150)
    monkeypatch.setattr("skbilevel.tuning.kernels.pilot._HELD_OUT_ROWS", 150)
    part = clone(whole).fit(X, y)
    assert part._pilot_params_
    assert part._pilot_params_ != whole._pilot_params_
    assert part.best_score_ == pytest.approx(whole.best_score_, rel=0.03)
