"""Solves that start in float32 end as exactly as those in float64."""

import numpy as np
import pytest
from sklearn.model_selection import StratifiedKFold

from skbilevel import BilevelSearchCV
from skbilevel.linear.float32 import Float32Design
from tests.samples import make, output, reference_fit, reference_losses


@pytest.mark.parametrize("kind", ["binary", "multinomial"])
@pytest.mark.parametrize(
    "case", ["plain", "offset", "collinear", "huge", "tiny weights"]
)
@pytest.mark.slow
def test_large_tables_give_sklearns_own_losses_and_model(kind, case, monkeypatch):
    estimator, X, y = make(kind, 3000, 5)
    if case == "collinear":
        X = np.c_[X, X[:, 0] + X[:, 1]]
    unit, weight = 1e20 if case == "huge" else 1, 1e-30 if case == "tiny weights" else 1
    given, calls, margins = (
        X * unit + 1e6 * (case == "offset"),
        [],
        Float32Design.margins,
    )
    monkeypatch.setattr(
        Float32Design, "margins", lambda *a: calls.append(1) or margins(*a)
    )
    search = BilevelSearchCV(estimator).fit(given, y, np.full(len(y), float(weight)))
    assert bool(calls) == (unit == weight)
    penalty, splits = search.penalty_ / unit**2 / weight, StratifiedKFold().split(X, y)
    losses = reference_losses(estimator, X, y, penalty, splits)
    assert -search.best_score_ == pytest.approx(losses.mean(), rel=1e-7)
    expected = output(reference_fit(estimator, X, y, penalty), X)
    np.testing.assert_allclose(output(search, given), expected, atol=1e-7)
