"""A penalty for each target, against a grid for each."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skbilevel import BilevelSearchCV, Penalty

pytestmark = pytest.mark.filterwarnings("ignore:The best penalty")
GRID = np.logspace(-6, 9, 46)


def many_targets(rng, n, d, k):
    """Return columns of two scales, and targets from pure noise to nearly none."""
    X = rng.normal(size=(n, d)) * np.where(np.arange(d) % 2, 1, 100)
    coef = rng.normal(size=(d, k)) * np.logspace(-3, 2, k) / X.std(axis=0)[:, None]
    return X, (X @ coef + rng.normal(size=(n, k)) + 50) * 10 ** rng.uniform(-4, 4, k)


def fold_losses(X, Y, alphas, weights):
    losses = []
    for train, test in KFold(3).split(X):
        model = Ridge(alphas, solver="svd").fit(X[train], Y[train], weights[train])
        errors = (model.predict(X[test]) - Y[test]) ** 2
        losses.append(np.average(errors, axis=0, weights=weights[test]))
    return np.mean(losses, axis=0)


@pytest.mark.parametrize(
    ("shape", "container"),
    [
        ((60, 8, 400), np.asarray),
        ((24, 40, 9), np.asarray),
        ((60, 8, 9), sparse.csr_array),
    ],
)
def test_each_target_gets_the_best_of_a_grid(shape, container, rng):
    (X, Y), weights = many_targets(rng, *shape), rng.uniform(0.5, 2, shape[0])
    search = BilevelSearchCV(Ridge(), Penalty("target"), cv=3)
    alphas = search.fit(container(X), Y, weights).best_params_["alpha"]
    losses = fold_losses(X, Y, alphas, weights)
    best = np.min([fold_losses(X, Y, alpha, weights) for alpha in GRID], axis=0)
    assert (losses < best * (1 + 2e-4)).all()
    assert search.best_score_ == pytest.approx(-losses.mean(), rel=1e-6)
    expected = Ridge(alphas, solver="svd").fit(X, Y, weights).predict(X)
    np.testing.assert_allclose(search.predict(X), expected, atol=1e-9, rtol=1e-6)
    assert search.result_.oracle_calls["metric"] == 0  # no factor for each target


def test_each_target_gets_its_best_leave_one_out_error(rng):
    X, Y = many_targets(rng, 50, 8, 12)
    search = BilevelSearchCV(Ridge(), Penalty("target"), cv="loo").fit(X, Y)
    options = {"gcv_mode": "svd", "alpha_per_target": True}
    best = RidgeCV(GRID, **options).fit(X, Y).best_score_
    pairs = zip(search.best_params_["alpha"], Y.T, strict=True)
    found = np.array([RidgeCV([a], **options).fit(X, y).best_score_ for a, y in pairs])
    assert (found > best * (1 + 2e-4)).all()
    assert search.best_score_ == pytest.approx(found.mean(), rel=1e-6)


def test_shrinkage_ties_the_targets_of_a_pipeline(rng):
    X, Y = many_targets(rng, 60, 8, 5)
    model, Y = make_pipeline(StandardScaler(), Ridge()), Y / Y.std(axis=0)
    free, tied = (
        BilevelSearchCV(model, Penalty("target", shrinkage=s)).fit(X, Y)
        for s in (0, 50)
    )
    assert np.ptp(tied.result_.x) < 1 < np.ptp(free.result_.x)
    assert tied.best_score_ < free.best_score_
