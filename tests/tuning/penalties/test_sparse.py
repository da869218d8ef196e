import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.linear_model import (
    ElasticNet,
    ElasticNetCV,
    GammaRegressor,
    Lasso,
    LassoCV,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    RidgeClassifier,
)
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

from skbilevel import (
    AGD,
    AID,
    AdditiveFeatures,
    BilevelSearchCV,
    PenalizedClassifier,
    PenalizedRegressor,
    Penalty,
)
from tests.samples import (
    central_differences,
    held_out_loss,
    logistic,
    make_sparse,
    output,
)

TIGHT = {"tol": 1e-12, "max_iter": 10**6}
CV = KFold(3)
MODELS = [
    (Lasso(**TIGHT), "ridge"),
    (Lasso(fit_intercept=False, **TIGHT), "ridge"),
    (Lasso(positive=True, **TIGHT), "ridge"),
    (ElasticNet(l1_ratio=0.3, **TIGHT), "ridge"),
    (ElasticNet(l1_ratio=0.7, positive=True, **TIGHT), "targets"),
    (Ridge(positive=True, **TIGHT), "ridge"),
    (logistic(1), "binary"),
    (logistic(0.4, class_weight="balanced"), "binary"),
    (logistic(1, solver="liblinear", intercept_scaling=3, tol=1e-9), "binary"),
    (logistic(0.5), "multinomial"),
]


def cv_loss(estimator, X, y, weights=None):
    weights = np.ones(len(y)) if weights is None else weights
    losses = []
    for train, test in CV.split(X):
        model = clone(estimator).fit(X[train], y[train], weights[train])
        losses.append(held_out_loss(model, X[test], y[test], weights[test]))
    return np.mean(losses)


def stronger(estimator, factor):
    name = "alpha" if hasattr(estimator, "alpha") else "C"
    value = getattr(estimator, name) * (factor if name == "alpha" else 1 / factor)
    return clone(estimator).set_params(**{name: value})


def assert_is_own_fit(model, X, y, weights=None, atol=1e-6):
    again = clone(model).fit(X, y, weights)
    assert_allclose(model.coef_, again.coef_, atol=atol)
    assert_allclose(model.intercept_, again.intercept_, atol=atol)
    assert_array_equal(model.coef_ == 0, again.coef_ == 0)


@pytest.mark.filterwarnings("ignore:.*(liblinear|intercept_scaling).* was deprecated")
@pytest.mark.parametrize(
    ("form", "backend"), [(np.asarray, "aid"), (sparse.csc_array, "f2ba")]
)
@pytest.mark.parametrize(("estimator", "kind"), MODELS)
def test_agrees_with_sklearns_own_fits(estimator, kind, form, backend, rng):
    (X, y), weights = make_sparse(kind), rng.uniform(0.5, 2, 120)
    search = BilevelSearchCV(estimator, backend=backend, cv=CV).fit(form(X), y, weights)
    best = search.best_estimator_
    assert type(best) is type(estimator)
    assert best.get_params() == estimator.get_params() | search.best_params_
    assert best.coef_.any()
    assert_is_own_fit(best, X, y, weights)
    losses = [cv_loss(stronger(best, f), X, y, weights) for f in (1, 0.6, 1.6)]
    assert -search.best_score_ == pytest.approx(losses[0], rel=1e-5)
    assert losses[0] < min(losses[1:]) * 1.001


@pytest.mark.parametrize("kind", ["ridge", "targets", "binary", "multinomial"])
@pytest.mark.parametrize("backend", ["aid", "f2ba"])
def test_the_ratio_is_tuned_in_the_estimators_own_terms(kind, backend):
    X, y = make_sparse(kind)
    is_label = kind in {"binary", "multinomial"}
    estimator = LogisticRegression(**TIGHT) if is_label else ElasticNet(**TIGHT)
    search = BilevelSearchCV(estimator, "elastic_net", backend=backend, cv=CV).fit(X, y)
    best = clone(estimator).set_params(**search.best_params_)
    assert search.best_estimator_.get_params() == best.get_params()
    assert_is_own_fit(search.best_estimator_, X, y)
    assert -search.best_score_ == pytest.approx(cv_loss(best, X, y), rel=1e-5)
    assert search.cv_results_["param_l1_ratio"][search.best_index_] == best.l1_ratio


@pytest.mark.parametrize("shape", [(200, 20), (40, 150)])
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 3))]
)
def test_is_as_good_as_a_fine_grid(shape, seed):
    X, y = make_sparse("ridge", *shape, seed=seed)
    grid = {"cv": CV, "max_iter": 10**5}
    for tune, peer in [
        ("penalty", LassoCV(**grid)),
        ("elastic_net", ElasticNetCV(l1_ratio=[0.1, 0.5, 1], **grid)),
    ]:
        search = BilevelSearchCV(ElasticNet(l1_ratio=1), tune, cv=CV).fit(X, y)
        assert -search.best_score_ < 1.005 * peer.fit(X, y).mse_path_.mean(-1).min()


@pytest.mark.filterwarnings("ignore:The search fell short")
@pytest.mark.parametrize(("backend", "rtol"), [("aid", 1e-4), ("f2ba", 2e-3)])
@pytest.mark.parametrize("kind", ["ridge", "wide", "binary", "multinomial"])
def test_hypergradient_matches_differences_of_sklearns_fits(kind, backend, rtol):
    X, y = make_sparse("ridge", 45, 120) if kind == "wide" else make_sparse(kind)
    is_label = kind in {"binary", "multinomial"}
    estimator = logistic(0.5) if is_label else ElasticNet(**TIGHT)
    options = {"backend": backend, "cv": CV, "max_iter": 1, "tol": 1e-9}
    tune = ["elastic_net", Penalty(bounds=(3, 3))]
    with pytest.warns(UserWarning, match="bound"):
        search = BilevelSearchCV(estimator, tune, **options).fit(X, y)
    x, best = search.result_.x, search.best_estimator_

    def loss(other):
        model = stronger(best, np.exp(other[0] - x[0])).set_params(l1_ratio=other[1])
        return cv_loss(model, X, y)

    step = 1e-5
    inside = np.minimum(x, [np.inf, 1 - step])
    assert_allclose(search.result_.jac, central_differences(loss, inside, step), rtol)


def test_gradient_of_the_ratio_in_its_own_units():
    X, y = make_sparse("ridge", 90, 30)
    X, y = np.hstack([X + np.sin(X * 99 * k + k) for k in range(1, 5)]), 30 * y
    search = BilevelSearchCV(ElasticNet(**TIGHT), "elastic_net", cv=CV).fit(X, y)
    x, best = search.result_.x, search.best_estimator_
    assert 0 < x[1] < 1

    def loss(ratio):
        return cv_loss(clone(best).set_params(l1_ratio=ratio[0]), X, y)

    assert_allclose(
        search.result_.jac[1:], central_differences(loss, x[1:], 1e-7), 1e-2
    )


@pytest.mark.parametrize("backend", ["aid", "f2ba"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("case", ["duplicates", "full support"])
def test_a_singular_hessian_gives_the_right_gradient(case, form, backend):
    X, y = make_sparse("ridge", *((120, 12) if case == "duplicates" else (30, 90)))
    tune = Penalty(bounds=(3, 3) if case == "duplicates" else (0.02, 0.02))
    given = np.hstack([X, X[:, :5], -X[:, :2]])
    with pytest.warns(UserWarning, match="bound"):
        search = BilevelSearchCV(
            Lasso(**TIGHT), tune, backend=backend, cv=CV, tol=1e-8
        ).fit(form(given), y)
    if case == "full support":
        assert search.cv_results_["mean_n_nonzero_coefs"][0] >= 18

    def loss(x):
        return cv_loss(stronger(search.best_estimator_, np.exp(x[0])), X, y)

    assert -search.best_score_ == pytest.approx(loss([0]), rel=1e-6)
    assert_allclose(search.result_.jac, central_differences(loss, np.zeros(1)), 2e-3)


@pytest.mark.parametrize("tune", ["penalty", "elastic_net"])
@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e-6, 1e5), (1e5, 1e-6)])
def test_units_do_not_matter(tune, x_unit, y_unit):
    X, y = make_sparse("ridge")
    search = BilevelSearchCV(ElasticNet(l1_ratio=1), tune)
    expected = clone(search).fit(X, y).predict(X)
    found = search.fit(X * x_unit, y * y_unit).predict(X * x_unit) / y_unit
    assert_allclose(found, expected, atol=1e-3)


@pytest.mark.filterwarnings("ignore:The best penalty")
@pytest.mark.parametrize("tune", ["penalty", "elastic_net", "feature_penalty"])
@pytest.mark.parametrize("case", ["constant y", "constant X", "opposite folds"])
def test_nothing_to_learn_leaves_only_zeros(case, tune, rng):
    x = rng.normal(size=30)
    X, y = {
        "constant y": (np.c_[x, x**2], np.full(30, 2.0)),
        "constant X": (np.ones((30, 2)), x),
        "opposite folds": (np.tile(np.c_[x, x**3], (2, 1)), np.r_[x, -x / 2]),
    }[case]
    search = BilevelSearchCV(ElasticNet(), tune, cv=KFold(2)).fit(X, y)
    assert not search.best_estimator_.coef_.any()
    assert_allclose(search.predict(X), y.mean())


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    "value", [0, pytest.param(0.1, marks=pytest.mark.slow), 1e6 / 3]
)
@pytest.mark.parametrize("kind", ["ridge", "binary"])
def test_a_constant_column_without_a_penalty_changes_nothing(kind, value, form):
    X, y = make_sparse(kind)
    estimator = Lasso() if kind == "ridge" else logistic(1)
    expected = output(BilevelSearchCV(estimator).fit(X, y), X)
    X = form(np.c_[X, np.full(len(X), value)])
    search = BilevelSearchCV(estimator, Penalty(unpenalized=[12])).fit(X, y)
    assert_allclose(output(search, X), expected, atol=1e-3)


@pytest.mark.parametrize("backend", ["aid", "f2ba"])
def test_an_unpenalized_column_may_be_constant_in_one_fold(backend):
    X, y = make_sparse("ridge")
    X = np.c_[X, np.arange(len(X)) < 3]
    search = BilevelSearchCV(Lasso(), Penalty(unpenalized=[12]), backend=backend, cv=CV)
    # Lasso averages its loss, and a fold has two thirds of the rows.
    best = stronger(search.fit(X, y).best_estimator_, 2 / 3)
    assert -search.best_score_ == pytest.approx(cv_loss(best, X, y), rel=1e-6)


def test_leaves_the_region_where_every_coefficient_is_zero():
    X, y = make_sparse("ridge")
    usual = BilevelSearchCV(Lasso()).fit(X, y)
    bounds = usual.penalty_[0] / 2, 1e9
    search = BilevelSearchCV(Lasso(alpha=1e9), Penalty(bounds=bounds)).fit(X, y)
    assert search.best_score_ == pytest.approx(usual.best_score_, rel=1e-3)


@pytest.mark.parametrize("tunes_ratio", [False, True])
@pytest.mark.parametrize("kind", ["ridge", "binary"])
def test_groups_are_sklearns_fit_on_scaled_columns(kind, tunes_ratio):
    X, y = make_sparse(kind, 300)
    estimator = Lasso(**TIGHT) if kind == "ridge" else logistic(1)
    tune = [
        Penalty({"useful": [0, 1, 2]}, shrinkage=0.1),
        *["elastic_net"] * tunes_ratio,
    ]
    search = BilevelSearchCV(estimator, tune, cv=CV).fit(X, y)
    best, penalties = search.best_estimator_, search.group_penalties_
    assert isinstance(best, PenalizedRegressor | PenalizedClassifier)
    assert penalties["useful"] < penalties["remainder"] / 2
    assert_is_own_fit(best, X, y)
    if not tunes_ratio:
        unit = stronger(estimator, 1 / len(y) if kind == "ridge" else 1)
        expected = unit.fit(X / search.penalty_, y).coef_ / search.penalty_
        assert_allclose(best.coef_, expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_penalty_for_each_feature_does_not_overfit(seed):
    X, y = make_sparse("ridge", 2080, 40, seed=seed)
    one, each = (
        held_out_loss(
            BilevelSearchCV(Lasso(), tune).fit(X[:80], y[:80]), X[80:], y[80:]
        )
        for tune in ("penalty", "feature_penalty")
    )
    assert each < 1.03 * one


def test_an_unpenalized_column_is_fitted_by_least_squares():
    X, y = make_sparse("ridge")
    search = BilevelSearchCV(Lasso(), Penalty(unpenalized=[11])).fit(X, y)
    gradient = X.T @ (y - search.predict(X))
    is_used = search.best_estimator_.coef_ != 0
    assert is_used[11]
    assert search.penalty_[11] == 0
    assert_allclose(abs(gradient[is_used]), search.penalty_[is_used], atol=1e-6)
    assert (abs(gradient[~is_used]) < search.penalty_[~is_used]).all()


@pytest.mark.parametrize(
    ("kind", "power"), [(PoissonRegressor, 1), (GammaRegressor, 2)]
)
def test_a_sparse_glm_meets_the_optimality_conditions(kind, power):
    X, y = make_sparse("ridge", 120, 60)
    y = np.exp(y / 3)
    search = BilevelSearchCV(kind(), "elastic_net").fit(X, y)
    best, means = search.best_estimator_, search.predict(X)
    assert type(best) is (kind if hasattr(kind(), "l1_ratio") else PenalizedRegressor)
    l1, l2 = search.penalty_[0] * np.array([best.l1_ratio, 1 - best.l1_ratio])
    pull = X.T @ ((y - means) * means ** (1 - power)) - l2 * best.coef_
    is_used = best.coef_ != 0
    assert 0 < is_used.sum() < len(is_used)
    assert_allclose(pull[is_used], l1 * np.sign(best.coef_[is_used]), rtol=1e-6)
    assert (abs(pull[~is_used]) < l1).all()


@pytest.mark.filterwarnings("ignore:The best penalty")
@pytest.mark.parametrize(
    ("estimator", "kind"),
    [
        (
            LinearSVC(
                penalty="l1",
                intercept_scaling=3,
                tol=1e-9,
                max_iter=10**5,
                random_state=0,
            ),
            "binary",
        ),
        (
            LinearSVC(penalty="l1", tol=1e-9, max_iter=10**5, random_state=0),
            "multinomial",
        ),
        (RidgeClassifier(positive=True, **TIGHT), "multinomial"),
    ],
)
def test_other_classifiers(estimator, kind):
    X, y = make_sparse(kind)
    assert_is_own_fit(
        BilevelSearchCV(estimator).fit(X, y).best_estimator_, X, y, None, 1e-5
    )


def test_a_solver_that_cannot_fit_l1_is_replaced():
    X, y = make_sparse("binary")
    search = BilevelSearchCV(logistic(0.5, solver="lbfgs")).fit(X, y)
    assert search.best_params_["solver"] == "saga"
    assert_is_own_fit(search.best_estimator_, X, y)


@pytest.mark.parametrize("estimator", [ElasticNet(**TIGHT), logistic(0.5)])
def test_a_pipeline_with_a_scorer(estimator):
    X, y = make_sparse("binary" if is_classifier(estimator) else "ridge")
    options = {
        "cv": CV,
        "scoring": "neg_log_loss" if is_classifier(estimator) else "r2",
    }
    model = make_pipeline(StandardScaler(), estimator)
    search = BilevelSearchCV(model, "elastic_net", n_jobs=2, **options).fit(X, y)
    scores = cross_val_score(model.set_params(**search.best_params_), X, y, **options)
    assert search.best_score_ == pytest.approx(scores.mean(), rel=1e-5)
    stored = pickle.loads(pickle.dumps(search))
    assert_allclose(stored.predict(X), model.fit(X, y).predict(X), atol=1e-6)


@pytest.mark.filterwarnings("ignore:'term_penalty' cannot start")
@pytest.mark.parametrize("tune", ["penalty", "term_penalty"])
def test_a_term_without_coefficients_has_no_freedom(tune):
    X, y = make_sparse("ridge")
    search = BilevelSearchCV(make_pipeline(AdditiveFeatures(), Lasso()), tune).fit(X, y)
    n_used = np.count_nonzero(search.best_estimator_[-1].coef_)
    assert sum(search.term_dof_.values()) == pytest.approx(n_used, abs=0.01)


@pytest.mark.parametrize("tune", ["penalty", "elastic_net"])
def test_a_callable_refit_chooses_along_the_path_to_the_empty_model(tune):
    def within_one_error(results):
        means = results["mean_test_score"]
        least = means.max() - results["std_test_score"][means.argmax()] / np.sqrt(2)
        return np.where(
            means >= least, results["mean_n_nonzero_coefs"], np.inf
        ).argmin()

    X, y = make_sparse("ridge", 120, 40)
    y = y + 2 * X[:, 0]
    search = BilevelSearchCV(ElasticNet(**TIGHT), tune, cv=CV)
    n_usual = np.count_nonzero(search.fit(X, y).best_estimator_.coef_)
    best = search.set_params(refit=within_one_error).fit(X, y).best_estimator_
    results, row = search.cv_results_, search.best_index_
    assert 0 < np.count_nonzero(best.coef_) < n_usual
    assert results["mean_n_nonzero_coefs"][-1] < 1
    assert_is_own_fit(best, X, y)
    assert -results["mean_test_score"][row] == pytest.approx(cv_loss(best, X, y))
    counts = [
        np.count_nonzero(clone(best).fit(X[t], y[t]).coef_) for t, _ in CV.split(X)
    ]
    assert results["mean_n_nonzero_coefs"][row] == pytest.approx(np.mean(counts))


def test_the_duality_gap_is_measured():
    X, y = make_sparse("ridge")
    assert 0 <= BilevelSearchCV(Lasso()).fit(X, y).best_estimator_.dual_gap_ < 1e-9


@pytest.mark.parametrize(
    ("params", "message"),
    [
        *(
            ({"backend": b}, "use 'aid' or 'f2ba'")
            for b in ("stable", "stocbio", "itd")
        ),
        ({"backend": AID(inner=AGD(n_steps=5))}, "fixed number of inner steps"),
        ({"tune": "sample_weight"}, "plain L2 penalty"),
        ({"tune": ["elastic_net", "sample_weight"]}, "plain L2 penalty"),
        ({"tune": Penalty("target")}, "plain Ridge"),
    ],
)
def test_refuses_what_cannot_serve(params, message):
    with pytest.raises(ValueError, match=message):
        BilevelSearchCV(Lasso(), **params).fit(*make_sparse("targets"))


@pytest.mark.parametrize("shape", [(1200, 8), (50, 400)])
@pytest.mark.slow
def test_inexact_hessians_leave_the_answer_exact(shape, rng):
    """Tall folds share their curvatures, and wide ones take conjugate gradients."""
    X = rng.normal(size=shape) + rng.normal(size=(shape[0], 1))
    y = X.sum(axis=1) / shape[1] + rng.logistic(size=shape[0]) > 0
    search = BilevelSearchCV(logistic(0.02), cv=CV).fit(X, y)
    assert_is_own_fit(search.best_estimator_, X, y)
    expected = cv_loss(search.best_estimator_, X, y)
    assert -search.best_score_ == pytest.approx(expected, rel=1e-5)
