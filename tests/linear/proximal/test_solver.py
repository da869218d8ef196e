"""Each form of the Hessian, checked by the optimality conditions of the fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from skbilevel import BilevelSearchCV, PenalizedClassifier, PenalizedRegressor, Penalty
from skbilevel.linear.proximal import hessians
from tests.samples import KINDS, make_sparse


def model_for(kind, **params):
    is_label = kind in {"binary", "multinomial"}
    return (PenalizedClassifier if is_label else PenalizedRegressor)(**params)


def residuals(model, X, y):
    if not hasattr(model, "classes_"):
        return (y - model.predict(X)).reshape(len(y), -1)
    found = (y[:, None] == model.classes_) - model.predict_proba(X)
    return found[:, len(model.classes_) == 2 :]


@pytest.mark.parametrize("max_side", [2048, 4])
@pytest.mark.parametrize(("ratio", "positive"), [(1, False), (0.6, False), (0, True)])
@pytest.mark.parametrize(
    ("shape", "form"),
    [((150, 70), np.asarray), ((40, 300), np.asarray), ((40, 300), sparse.csr_array)],
)
@pytest.mark.parametrize("kind", KINDS)
def test_optimality(kind, shape, form, ratio, positive, max_side, monkeypatch, rng):
    monkeypatch.setattr(hessians, "MAX_SIDE", max_side)
    (X, y), alpha = make_sparse(kind, *shape), rng.uniform(0.5, 4, shape[1])
    model = model_for(kind, alpha=alpha, l1_ratio=ratio, positive=positive)
    errors = residuals(model.fit(form(X), y), X, y)
    coef = np.atleast_2d(model.coef_)
    pull = errors.T @ X / alpha - (1 - ratio) * coef
    assert 0 < np.count_nonzero(coef) < coef.size
    assert_allclose(errors.sum(axis=0), 0, atol=1e-5)
    assert_allclose(pull[coef != 0], ratio * np.sign(coef[coef != 0]), atol=1e-5)
    assert ((pull if positive else abs(pull))[coef == 0] < ratio + 1e-5).all()
    assert not positive or coef.min() == 0


@pytest.mark.filterwarnings("ignore:The best penalty")
@pytest.mark.parametrize("kind", KINDS)
def test_hypergradients_need_no_stored_hessian(kind, monkeypatch):
    X, y = make_sparse(kind, 60, 100)
    tune = Penalty(bounds=(2, 2))
    search = BilevelSearchCV(model_for(kind, l1_ratio=0.5), tune, tol=1e-7)
    expected = search.fit(X, y).result_.jac
    monkeypatch.setattr(hessians, "MAX_SIDE", 4)
    assert_allclose(search.fit(sparse.csr_array(X), y).result_.jac, expected, rtol=1e-3)


def test_warns_if_it_stops_early():
    with pytest.warns(ConvergenceWarning, match="had not converged"):
        PenalizedClassifier(l1_ratio=1, max_iter=1).fit(*make_sparse("binary"))
