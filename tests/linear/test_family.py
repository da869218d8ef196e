"""A loss behaves by what it is, and not by its name or its class."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln, xlogy
from sklearn.metrics import d2_tweedie_score, mean_poisson_deviance

from skbilevel import (
    AdditiveRegressor,
    BilevelSearchCV,
    Loss,
    PenalizedRegressor,
    SquaredEpsilonLoss,
    TweedieLoss,
)
from skbilevel.linear.family import Link
from skbilevel.linear.pointwise import SummedLoss
from tests.releases.user_code import Gamma, Logistic, PseudoHuber


class Poisson(Loss):
    """Half the deviance. Its attributes have names that the package must leave free."""

    variance = power = family = _family = "the user's own"

    def __init__(self, scale=1.0):
        self.scale = scale

    def value(self, margins, target):
        perfect = xlogy(target, target) - target
        return self.scale * (np.exp(margins) - target * margins + perfect)

    def gradient(self, margins, target):
        return self.scale * (np.exp(margins) - target)

    def curvature(self, margins, target):
        return self.scale * np.exp(margins)

    def predict(self, margins):
        return np.exp(margins)

    def link(self, prediction):
        return np.log(prediction)


class PoissonLikelihood(Poisson):
    def value(self, margins, target):
        return np.exp(margins) - target * margins + gammaln(target + 1)


class NegativeBinomial(Poisson):
    def gradient(self, margins, target):
        return (np.exp(margins) - target) / (1 + np.exp(margins) / 1e6)


class Fussy(Poisson):
    def gradient(self, margins, target):
        if (target != np.rint(target)).any():
            raise ValueError("y must be counts.")
        return super().gradient(margins, target)


class Softplus(Poisson):
    def predict(self, margins):
        return np.logaddexp(0, margins)


class Huber(Loss):
    def __init__(self, delta):
        self.delta = delta

    def value(self, margins, target):
        slope = self.gradient(margins, target)
        return slope * (margins - target - slope / 2)

    def gradient(self, margins, target):
        return np.clip(margins - target, -self.delta, self.delta)

    def curvature(self, margins, target):
        return 1.0 * (np.abs(margins - target) <= self.delta)


class Undeclared(TweedieLoss):
    _describe_family = Loss._describe_family


@pytest.mark.parametrize(
    ("loss", "link", "power", "factor"),
    [
        (Poisson(), Link.LOG, 1, 2),
        (Poisson(2.0), Link.LOG, 1, 1),
        (PoissonLikelihood(), Link.LOG, 1, 1),
        (Gamma(), Link.LOG, 2, 2),
        (Undeclared(1.3), Link.LOG, 1.3, 2),
        (NegativeBinomial(), Link.LOG, None, 1),
        (Fussy(), Link.LOG, None, 1),
        (Softplus(), Link.OTHER, None, 1),
        (Huber(np.inf), Link.IDENTITY, 0, 2),
        (Huber(1e9), Link.IDENTITY, None, 1),
        (PseudoHuber(2.0), Link.IDENTITY, None, 1),
        (SquaredEpsilonLoss(0.1), Link.IDENTITY, None, 1),
        (Logistic(), Link.IDENTITY, None, 1),
    ],
)
def test_a_users_loss_is_known_by_its_values(loss, link, power, factor):
    family = SummedLoss(loss).family
    assert (family.link, family.power, family.factor) == (link, power, factor)
    assert family.has_curvature_jumps == (power is None)


@pytest.fixture
def claims(rng):
    X = pd.DataFrame(
        {"age": rng.uniform(18, 80, 400), "value": rng.lognormal(size=400)}
    )
    X["log_years"] = rng.normal(size=400) + (X["age"] - 50) / 15
    return X, rng.poisson(0.3 * np.exp(X["log_years"] + np.sin(X["age"] / 6)))


@pytest.mark.parametrize("loss", ["poisson", TweedieLoss(1), Poisson(), Poisson(2.0)])
def test_a_search_reports_the_whole_deviance_of_any_poisson_loss(loss, claims):
    X, y = claims
    model = PenalizedRegressor(loss, score_metric="d2")
    search = BilevelSearchCV(model).fit(X[:300], y[:300], X_val=X[300:], y_val=y[300:])
    held_out = y[300:], search.predict(X[300:])
    assert_allclose(-search.best_score_, mean_poisson_deviance(*held_out), rtol=1e-4)
    assert_allclose(
        search.score(X[300:], y[300:]), d2_tweedie_score(*held_out, power=1)
    )


@pytest.mark.parametrize("loss", [TweedieLoss(1), Poisson()])
def test_every_poisson_loss_gives_the_same_additive_model(loss, claims):
    named, own = (
        AdditiveRegressor(each, offset="log_years", interactions=0).fit(*claims)
        for each in ("poisson", loss)
    )
    X = claims[0]
    assert_allclose(own.predict(X), named.predict(X), rtol=1e-3)
    assert_allclose(own.best_score_, named.best_score_, rtol=1e-4)
    assert_allclose(own.summary().dispersion, named.summary().dispersion, rtol=1e-3)
    # The ends are counts, so rounding may move one by a step.
    assert np.mean(own.predict_interval(X) == named.predict_interval(X)) > 0.99
    assert list(own.term_table("age")) == list(named.term_table("age"))


@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_an_offset_gives_the_bins_of_the_equivalent_weights(power, claims):
    X, years = claims[0], np.exp(claims[0]["log_years"])
    y, settings = claims[1] + 0.1, {"interactions": 0, "weight_type": "precision"}
    totals = AdditiveRegressor(TweedieLoss(power), offset="log_years", **settings)
    rates = AdditiveRegressor(TweedieLoss(power), **settings)
    rates.fit(X[["age", "value"]], y / years, years ** (2 - power))
    found, expected = totals.fit(X, y).term_table("age"), rates.term_table("age")
    assert_allclose(found["age"], expected["age"])
    assert_allclose(found["effect"], expected["effect"], atol=0.02)
