"""Leave-one-out from one fit, against a fit or a Newton step for each row."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import softmax
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import (
    Lasso,
    PoissonRegressor,
    Ridge,
    RidgeClassifier,
    RidgeCV,
    TweedieRegressor,
)
from sklearn.metrics import f1_score, make_scorer, max_error
from sklearn.model_selection import LeaveOneOut, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.svm import LinearSVC

from skbilevel import BilevelSearchCV, Penalty
from skbilevel.linear.direct import newton
from tests.samples import central_differences, make, reference_fit

# Far from the optimum, so that the hypergradient is not small.
ONE_STEP = {"max_iter": 1, "tol": 1e-9}


def split_scores(search):
    row, table = search.best_index_, search.cv_results_
    return np.array(
        [table[f"split{k}_test_score"][row] for k in range(search.n_splits_)]
    )


def with_ones(X):
    return np.c_[X, np.ones(len(X))]


def ridge_errors(X, y, penalty, weights, intercept=True):
    """Solve the least squares of the other rows and the penalty, for each row."""
    y, ones = y.reshape(len(y), -1), np.append(np.ones(X.shape[1]), intercept)
    A, prior = with_ones(X) * ones, np.diag(np.sqrt(np.append(penalty, 0)))
    norms = np.linalg.norm(np.vstack([A, prior]), axis=0) + (1 - ones)
    errors = []
    for row in range(len(y)):
        roots = np.sqrt(weights * (np.arange(len(y)) != row))[:, None]
        stacked = np.vstack([A * roots, prior]) / norms
        target = np.vstack([y * roots, np.zeros((len(prior), y.shape[1]))])
        Q, R = np.linalg.qr(stacked[:, ones > 0])
        coef = np.linalg.solve(R, Q.T @ target)
        errors.append(np.mean((y[row] - (A[row] / norms)[ones > 0] @ coef) ** 2))
    return np.where(weights > 0, errors, np.nan)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("shape", [(30, 6), (16, 15), (12, 40)])
@pytest.mark.parametrize(
    "case", ["plain", "weights", "sparse", "no intercept", "units", "unpenalized"]
)
@pytest.mark.parametrize("n_groups", [1, 3])
def test_ridge_is_exact_and_so_is_its_hypergradient(shape, case, n_groups, rng):
    _, X, y = make("targets" if case == "weights" else "ridge", *shape)
    weights, groups = np.ones(len(y)), np.arange(shape[1]) % n_groups
    if case == "weights":
        weights = rng.uniform(0.2, 3, len(y)) * (np.arange(len(y)) != 2)
    if case == "units":
        X[:, 1] *= 1e7
    free, intercept = [0] if case == "unpenalized" else None, case != "no intercept"
    tune = Penalty(groups, shrinkage=0, unpenalized=free, bounds=(0.5, 50))
    search = BilevelSearchCV(
        Ridge(fit_intercept=intercept), tune, cv=LeaveOneOut(), **ONE_STEP
    ).fit(sparse.csr_array(X) if case == "sparse" else X, y, weights)

    def errors(x):
        of_group = dict(zip(search.group_penalties_, np.exp(x), strict=True))
        penalty = np.array([of_group[g] for g in groups]) * (search.penalty_ > 0)
        return ridge_errors(X, y, penalty, weights, intercept)

    result = search.result_
    np.testing.assert_allclose(-split_scores(search), errors(result.x), rtol=1e-6)
    slopes = central_differences(lambda x: np.nanmean(errors(x)), result.x, 1e-3)
    np.testing.assert_allclose(result.jac, slopes, rtol=1e-4, atol=1e-6 * result.fun)
    if case in ("plain", "weights", "sparse"):
        expected = reference_fit(Ridge(), X, y, search.penalty_, weights)
        np.testing.assert_allclose(search.predict(X), expected.predict(X), rtol=1e-8)


@pytest.mark.parametrize("shape", [(200, 20), (40, 60)])
@pytest.mark.parametrize("cv", [LeaveOneOut(), "loo"])
def test_one_penalty_is_the_best_of_a_fine_grid(shape, cv):
    _, X, y = make("ridge", *shape, seed=1)
    search = BilevelSearchCV(Ridge(), cv=cv).fit(X, y + 1e6)
    peer = RidgeCV(np.logspace(-2, 4, 300)).fit(X, y)
    assert search.best_score_ == pytest.approx(peer.best_score_, rel=1e-4)
    assert search.best_score_ > peer.best_score_ * (1 + 1e-8)
    assert search.result_.oracle_calls["lower_gradient"] == 0


@pytest.mark.parametrize(
    ("estimator", "scoring", "is_weighted"),
    [
        (Ridge(), "neg_mean_absolute_error", True),
        (Ridge(), make_scorer(max_error, greater_is_better=False), False),
        (Ridge(), lambda model, X, y: -np.abs(model.coef_ @ X[0] - y[0]), False),
        (TweedieRegressor(power=0, tol=1e-12, solver="newton-cholesky"), None, False),
        (TweedieRegressor(power=0, tol=1e-12, solver="newton-cholesky"), None, True),
        (make_pipeline(SelectKBest(k=3), RidgeClassifier()), "accuracy", False),
        (RidgeClassifier(class_weight={0: 3}), "accuracy", False),
        (RidgeClassifier(class_weight="balanced"), "accuracy", False),
    ],
)
@pytest.mark.filterwarnings("ignore:The best penalty")
def test_the_splitter_gives_the_scores_of_real_splits(estimator, scoring, is_weighted):
    _, X, y = make("multinomial" if scoring == "accuracy" else "ridge", 20)
    params = {"sample_weight": 1.0 + np.arange(20) % 3} if is_weighted else {}
    tune = Penalty(bounds=(1, 10))
    search = BilevelSearchCV(estimator, tune, cv=LeaveOneOut(), scoring=scoring)
    search.fit(X, y, **params)
    expected = cross_val_score(
        search.best_estimator_,
        X,
        y,
        cv=LeaveOneOut(),
        scoring=scoring or "neg_mean_squared_error",
        params=params,
    )
    np.testing.assert_allclose(split_scores(search), expected, rtol=1e-4)


@pytest.mark.parametrize("scoring", ["f1", lambda m, X, y: f1_score(y, m.predict(X))])
def test_loo_scores_all_the_rows_at_once(scoring):
    _, X, y = make("binary", 40)
    search = BilevelSearchCV(RidgeClassifier(), cv="loo", scoring=scoring).fit(X, y)
    predicted = cross_val_predict(search.best_estimator_, X, y, cv=LeaveOneOut())
    assert search.best_score_ == pytest.approx(f1_score(y, predicted))


def newton_loss(estimator, X, y, penalty, weights):
    """Return the mean log loss after a Newton step without each row."""
    model, A = reference_fit(estimator, X, y, penalty, weights), with_ones(X)
    coef, n_classes = np.c_[model.coef_, model.intercept_], y.max() + 1
    outputs = np.eye(n_classes)[:, -len(coef) :]  # two classes have one margin
    p = softmax(A @ coef.T @ outputs.T, axis=1)
    rows = [np.kron(outputs, a) for a in A]
    hessians = [
        w * r.T @ (np.diag(q) - np.outer(q, q)) @ r
        for w, r, q in zip(weights, rows, p, strict=True)
    ]
    total = sum(hessians) + np.diag(np.tile(np.append(penalty, 1e-9), len(coef)))
    losses = []
    for w, r, q, h, label in zip(weights, rows, p, hessians, y, strict=True):
        step = np.linalg.solve(total - h, w * r.T @ (q - np.eye(n_classes)[label]))
        losses.append(-np.log(softmax(r @ (coef.ravel() + step))[label]))
    return np.mean(losses)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("kind", "shape", "in_float32"),
    [
        ("binary", (60, 4), False),
        ("binary", (60, 4), True),
        ("binary", (12, 260), False),
        ("multinomial", (200, 2), False),
        ("multinomial", (60, 4), True),
    ],
)
def test_loo_is_one_newton_step_and_has_its_hypergradient(
    kind, shape, in_float32, rng, monkeypatch
):
    if in_float32:
        monkeypatch.setattr(newton, "_MIN_FLOAT32_SIZE", 0)
    estimator, X, y = make(kind, *shape)
    weights, groups = rng.uniform(0.5, 2, len(y)), np.arange(shape[1]) % 2
    tune = Penalty(groups, shrinkage=0, bounds=(5, 50))
    search = BilevelSearchCV(estimator, tune, cv="loo", **ONE_STEP)
    result = search.fit(X, y, weights).result_

    def loss(x):
        return newton_loss(estimator, X, y, np.exp(x)[groups], weights)

    assert -search.best_score_ == pytest.approx(loss(result.x), rel=1e-6)
    slopes = central_differences(loss, result.x, 1e-2)
    np.testing.assert_allclose(result.jac, slopes, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("model", [PoissonRegressor(), LinearSVC()])
def test_loo_is_near_real_splits_for_other_losses(model, rng):
    _, X, y = make("multinomial", 90)
    if isinstance(model, PoissonRegressor):
        y = rng.poisson(np.exp(X[:, 0] / 2))
    search = BilevelSearchCV(model, cv="loo").fit(X, y)
    real = BilevelSearchCV(model, cv=LeaveOneOut()).fit(X, y)
    assert search.best_score_ == pytest.approx(real.best_score_, rel=0.01)
    assert np.log(search.penalty_[0] / real.penalty_[0]) == pytest.approx(0, abs=0.5)


@pytest.mark.parametrize("kind", ["ridge", "binary"])
def test_the_shrinkage_of_many_penalties_is_chosen_on_folds(kind, rng):
    estimator, X, y = make(kind, 300, 2)
    X = np.c_[X, rng.normal(size=(300, 12))]
    search = BilevelSearchCV(estimator, "feature_penalty", cv="loo").fit(X, y)
    assert np.median(search.penalty_[2:]) > search.penalty_[:2].min()
    assert (
        search.best_score_ > BilevelSearchCV(estimator, cv="loo").fit(X, y).best_score_
    )


def test_a_row_alone_in_its_class_or_without_weight_is_not_scored():
    estimator, X, y = make("multinomial", 60)
    y[0], y[1:3], weights = 3, 4, 1.0 * (y < 9)
    weights[1:3] = 0
    search = BilevelSearchCV(estimator, cv="loo").fit(X, y, weights)
    without = BilevelSearchCV(estimator, cv="loo").fit(X[3:], y[3:])
    assert search.best_score_ == pytest.approx(without.best_score_, rel=0.05)


def test_loo_fits_the_steps_once_and_warns_of_those_that_see_y():
    estimator, X, y = make("binary")
    search = BilevelSearchCV(make_pipeline(StandardScaler(), estimator), cv="loo")
    scaled = BilevelSearchCV(estimator, cv="loo").fit(scale(X), y)
    assert search.fit(X, y).best_score_ == pytest.approx(scaled.best_score_)
    with pytest.warns(UserWarning, match="fits SelectKBest once"):
        search.set_params(estimator=make_pipeline(SelectKBest(k=3), estimator)).fit(
            X, y
        )


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"cv": "gcv"}, "cv must be a number of folds"),
        ({"estimator": Lasso()}, "only L2 penalties"),
        ({"tune": "sample_weight"}, "only L2 penalties"),
        ({"backend": "f2ba"}, "cannot take backend=F2BA"),
    ],
)
def test_what_loo_cannot_do_is_refused(params, message):
    estimator, X, y = make("binary")
    with pytest.raises(ValueError, match=message):
        BilevelSearchCV(estimator, cv="loo").set_params(**params).fit(X, y)


def test_loo_refuses_a_matrix_past_its_limit():
    X = sparse.identity(9000, format="csr")
    with pytest.raises(ValueError, match="side 9000, and the limit is 8192"):
        BilevelSearchCV(Ridge(), cv="loo").fit(X, np.arange(9000.0))
