"""A block that is only written and listed gets tuned, reported and refitted."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_score

from skbilevel import BilevelSearchCV, PenalizedRegressor, Penalty
from skbilevel.linear.pointwise import SummedLoss
from skbilevel.tuning.hyperparameters import blocks
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.hyperparameters.upper_variable import Block, UpperVariable
from tests.releases.user_code import PseudoHuber
from tests.samples import central_differences

CV = KFold(3)


@dataclass(frozen=True, eq=False)
class Width(Block):
    name = "width"

    @classmethod
    def find(cls, model, data_fit):
        return cls(np.log([model.loss.width]), (-3.0, 5.0))

    def params(self, x):
        return {"loss": PseudoHuber(float(np.exp(x[0])))}

    def apply(self, x, inner):
        loss = SummedLoss(self.params(x)["loss"])
        return inner._replace(data_fit=replace(inner.data_fit, loss=loss))


@pytest.fixture
def rows(rng, monkeypatch):
    listed = [*blocks.AFTER_PENALTIES, Width.find]
    monkeypatch.setattr(blocks, "AFTER_PENALTIES", listed)
    X = rng.normal(size=(150, 8))
    return X, X[:, :4].sum(axis=1) + rng.standard_t(2, 150)


def search(tune="penalty", l1_ratio=0.0, **settings):
    model = PenalizedRegressor(PseudoHuber(20.0), l1_ratio=l1_ratio)
    return BilevelSearchCV(model, tune, criterion="squared_error", cv=CV, **settings)


def error(rows, alpha, width, l1_ratio=0.0):
    model = PenalizedRegressor(PseudoHuber(width), alpha=alpha, l1_ratio=l1_ratio)
    return -cross_val_score(
        model, *rows, cv=CV, scoring="neg_mean_squared_error"
    ).mean()


@pytest.mark.filterwarnings("ignore:The search fell short")
@pytest.mark.parametrize(
    ("backend", "l1_ratio"), [("aid", 0), ("f2ba", 0), ("itd", 0), ("aid", 0.5)]
)
def test_its_hypergradient_matches_differences(rows, backend, l1_ratio):
    found = search(l1_ratio=l1_ratio, backend=backend, max_iter=1, tol=1e-8)
    result = found.fit(*rows).result_
    expected = central_differences(
        lambda x: error(rows, *np.exp(x), l1_ratio), result.x
    )
    assert np.linalg.norm(result.jac - expected) < 2e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("tune", "size"),
    [("penalty", 2), ("elastic_net", 3), (Penalty([0] * 4 + [1] * 4, shrinkage=1), 3)],
)
def test_it_is_tuned_with_the_penalties_and_refitted(rows, tune, size):
    found = search(tune).fit(*rows)
    params, best = found.best_params_, found.best_estimator_
    width, ratio = params["loss"].width, params.get("l1_ratio", 0.0)
    assert found.result_.x.shape == (size,)
    assert found.result_.x[-1] == pytest.approx(np.log(width))
    least = error(rows, params["alpha"], width, ratio)
    assert -found.best_score_ == pytest.approx(least, rel=1e-4)
    assert least < 0.995 * error(rows, params["alpha"], 20.0, ratio)
    assert_allclose(best.coef_, clone(best).fit(*rows).coef_, atol=1e-6)


def test_leave_one_out_refuses_it(rows):
    with pytest.raises(ValueError, match="tunes only penalties"):
        search().set_params(cv="loo").fit(*rows)


def test_the_prior_of_blocks_is_the_sum_of_theirs(rng):
    priors = [
        Prior(2.0, rng.normal(size=3) - 3),
        Prior(),
        Prior(0.5, rng.normal(size=2), np.array([1.0, 0.0]), np.array([0.0, -1.0])),
    ]
    parts = [rng.normal(size=size) for size in (3, 1, 2)]
    pairs = list(zip(priors, parts, strict=True))
    variable = UpperVariable(tuple(Width(x, prior=prior) for prior, x in pairs))
    value, gradient = variable.prior.per_row(variable.start, 10)
    values, gradients = zip(*(prior.per_row(x, 10) for prior, x in pairs), strict=True)
    assert value == pytest.approx(sum(values))
    assert_allclose(gradient, np.concatenate(gradients))
