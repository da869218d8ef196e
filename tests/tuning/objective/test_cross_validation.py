import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.model_selection import KFold

from skbilevel import BilevelSearchCV, Penalty
from skbilevel.linear.data_fit import DataFitState
from tests.samples import (
    KINDS,
    central_differences,
    make,
    reference_fit,
    reference_losses,
)

pytestmark = pytest.mark.filterwarnings("ignore:The search fell short")
BACKENDS = [("aid", 1e-5), ("f2ba", 1e-3), ("itd", 1e-5)]


def after_one_step(estimator, X, y, shrinkage=0, weights=None, **options):
    """Return a result at unequal penalties, away from any minimum."""
    tune = Penalty([0, 1, 2, 0, 1, 2], shrinkage=shrinkage)
    search = BilevelSearchCV(
        estimator, tune, cv=KFold(3), max_iter=1, tol=1e-9, **options
    )
    return search.fit(X, y, weights).result_


@pytest.mark.parametrize(("backend", "rtol"), BACKENDS)
@pytest.mark.parametrize(
    "form", [np.asarray, pytest.param(sparse.csr_array, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("kind", KINDS)
def test_hypergradient_matches_differences_of_sklearns_fits(
    kind, form, backend, rtol, rng
):
    estimator, X, y = make(kind)
    weights, splits = rng.uniform(0.5, 2, len(y)), list(KFold(3).split(X))
    result = after_one_step(estimator, form(X), y, weights=weights, backend=backend)

    def loss(x):
        penalty = np.tile(np.exp(x), 2)
        return reference_losses(estimator, X, y, penalty, splits, weights).mean()

    assert result.fun == pytest.approx(loss(result.x), rel=1e-8)
    expected = central_differences(loss, result.x, 1e-3)
    assert np.linalg.norm(result.jac - expected) < rtol * np.linalg.norm(expected)


@pytest.mark.parametrize(("backend", "rtol"), BACKENDS)
@pytest.mark.parametrize("criterion", ["brier", "robust", "deviance"])
@pytest.mark.parametrize("kind", ["binary", "multinomial"])
def test_other_criteria(kind, criterion, backend, rtol):
    estimator, X, y = make(kind)
    tune = Penalty(bounds=(2, 2))
    options = {"backend": backend, "criterion": criterion, "tol": 1e-9}
    with pytest.warns(UserWarning, match="bound"):
        search = BilevelSearchCV(estimator, tune, **options).fit(
            X[:80], y[:80], X_val=X[80:], y_val=y[80:]
        )

    def loss(x):
        proba = reference_fit(estimator, X[:80], y[:80], np.exp(x)).predict_proba(
            X[80:]
        )
        truth = np.eye(proba.shape[1])[y[80:]]
        return {
            "brier": ((proba - truth) ** 2).sum(1) / (2 if kind == "binary" else 1),
            "robust": 1 - proba[truth > 0],
            "deviance": -2 * np.log(proba[truth > 0]),
        }[criterion].mean()

    x = np.log([2.0])
    assert -search.best_score_ == pytest.approx(loss(x), rel=1e-8)
    assert_allclose(search.result_.jac, central_differences(loss, x, 1e-3), rtol=rtol)


@pytest.mark.parametrize("kind", ["ridge", "targets", "binary"])
def test_shrinkage_is_added_to_the_summed_log_likelihood(kind):
    estimator, X, y = make(kind)
    splits = list(KFold(3).split(X))
    tune = Penalty("feature", shrinkage=0.7)
    x = BilevelSearchCV(estimator, tune, cv=splits, tol=1e-8).fit(X, y).result_.x

    def likelihood(x):
        loss = reference_losses(estimator, X, y, np.exp(x), splits).mean()
        return y.size * (loss if kind == "binary" else np.log(loss) / 2)

    assert np.ptp(x) > 0.1
    assert_allclose(
        central_differences(likelihood, x), -0.7 * (x - x.mean()), atol=1e-4
    )


@pytest.mark.parametrize("kind", KINDS)
def test_f2ba_asks_for_no_second_order_product(kind, monkeypatch):
    def forbidden(*arguments):
        raise AssertionError("a second-order product")

    for state in DataFitState.__subclasses__():
        monkeypatch.setattr(state, "hvp", forbidden)
    estimator, X, y = make(kind)
    search = BilevelSearchCV(estimator, "feature_penalty", backend="f2ba").fit(X, y)
    assert search.result_.oracle_calls["cross"] == 0
    with pytest.raises(AssertionError, match="second-order"):
        search.set_params(backend="aid").fit(X, y)
