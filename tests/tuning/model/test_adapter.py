import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import (
    ElasticNet,
    GammaRegressor,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    RidgeClassifier,
    TweedieRegressor,
)
from sklearn.metrics import mean_tweedie_deviance
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import LinearSVC, LinearSVR
from sklearn.tree import DecisionTreeClassifier

from skbilevel import BilevelSearchCV, Loss, PenalizedRegressor, Penalty
from tests.samples import LOGISTIC_PARAMETER, make, reference_losses, with_penalty

pytestmark = pytest.mark.filterwarnings("ignore:The best penalty")
GLM = {"solver": "newton-cholesky", "tol": 1e-12}
SVM = {"tol": 1e-11, "max_iter": 10**6, "dual": True, "random_state": 0}
MODELS = [
    (RidgeClassifier(), "binary"),
    (RidgeClassifier(class_weight="balanced"), "multinomial"),
    (PoissonRegressor(**GLM), "positive"),
    (GammaRegressor(**GLM), "positive"),
    (TweedieRegressor(power=1.5, **GLM), "positive"),
    (TweedieRegressor(power=0, **GLM), "ridge"),
    (LinearSVC(class_weight="balanced", intercept_scaling=2, **SVM), "binary"),
    (LinearSVC(**SVM), "multinomial"),
    (LinearSVR(loss="squared_epsilon_insensitive", epsilon=0.5, **SVM), "ridge"),
]


def data(kind):
    _, X, y = make("ridge" if kind == "positive" else kind)
    return X, np.exp(y / 3) if kind == "positive" else y


def margins(model, X):
    return getattr(model, "decision_function", model.predict)(X)


def own_loss(model, X, y):
    """Return the mean of the loss that `model` minimises, as it is reported."""
    if hasattr(model, "classes_"):
        signs = np.where(y[:, None] == model.classes_, 1, -1)[
            :, len(model.classes_) == 2 :
        ]
        gaps = 1 - signs * margins(model, X).reshape(signs.shape)
        return np.mean((np.maximum(gaps, 0) if hasattr(model, "C") else gaps) ** 2)
    if hasattr(model, "epsilon"):
        return np.mean(np.maximum(abs(y - model.predict(X)) - model.epsilon, 0) ** 2)
    power = {PoissonRegressor: 1, GammaRegressor: 2}.get(type(model))
    return mean_tweedie_deviance(y, model.predict(X), power=power or model.power)


@pytest.mark.parametrize("is_piped", [False, True])
@pytest.mark.parametrize(
    "backend", ["aid", pytest.param("f2ba", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(("estimator", "kind"), MODELS)
def test_the_best_penalty_is_best_for_sklearns_own_fits(
    estimator, kind, backend, is_piped
):
    X, y = data(kind)
    outer = make_pipeline(FunctionTransformer(), estimator) if is_piped else estimator
    search = BilevelSearchCV(outer, backend=backend, cv=KFold(3)).fit(X, y)
    ((name, value),) = search.best_params_.items()
    losses = [
        cross_val_score(
            clone(estimator).set_params(**{name.rpartition("__")[2]: value * factor}),
            X,
            y,
            cv=KFold(3),
            scoring=own_loss,
        ).mean()
        for factor in (1, 0.7, 1.4)
    ]
    assert -search.best_score_ == pytest.approx(losses[0], rel=1e-5)
    assert losses[0] < min(losses[1:]) * (1 + 1e-4)


@pytest.mark.parametrize(
    "tune",
    [
        "penalty",
        "feature_penalty",
        "sample_weight",
        pytest.param(["penalty", "sample_weight"], marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize(("estimator", "kind"), MODELS)
def test_the_refit_is_the_estimators_own_solution(estimator, kind, tune, rng):
    (X, y), given = data(kind), rng.uniform(0.5, 2, 120)
    search = BilevelSearchCV(estimator, tune).fit(sparse.csr_array(X), y, given)
    weights = getattr(search, "sample_weight_", given)
    again = clone(search.best_estimator_).fit(X, y, weights)
    assert_allclose(margins(search, X), margins(again, X), atol=1e-6)
    assert search.score(X, y) == pytest.approx(again.score(X, y))
    assert np.shape(search.best_estimator_.coef_) == np.shape(again.coef_)


def test_several_penalties_keep_a_glms_loss_and_scale():
    X, y = data("positive")
    tune = Penalty("feature", bounds=(30, 30))
    search = BilevelSearchCV(PoissonRegressor(), tune).fit(X, y)
    expected = PoissonRegressor(alpha=30 / len(y), **GLM).fit(X, y)
    assert_allclose(search.predict(X), expected.predict(X), rtol=1e-6)


def test_squared_error_of_a_glm():
    X, y = data("positive")
    search = BilevelSearchCV(PoissonRegressor(**GLM), criterion="squared_error").fit(
        X, y
    )
    scores = [
        cross_val_score(
            PoissonRegressor(alpha=search.best_params_["alpha"] * factor, **GLM),
            X,
            y,
            scoring="neg_mean_squared_error",
        ).mean()
        for factor in (1, 0.7, 1.4)
    ]
    assert search.best_score_ == pytest.approx(scores[0], rel=1e-6)
    assert scores[0] == max(scores)


def test_a_penalty_per_target_is_each_targets_own_whatever_its_units():
    estimator, X, y = make("targets")
    y = y * [1e4, 1] + [0, 3] * np.sin(np.arange(120))[:, None]
    search = BilevelSearchCV(estimator, Penalty("target")).fit(X, y)
    alone = [BilevelSearchCV(estimator).fit(X, column).penalty_[0] for column in y.T]
    assert_allclose(search.best_params_["alpha"], alone, rtol=0.05)
    assert search.penalty_.shape == (2, 6)
    again = clone(search.best_estimator_).fit(X, y)
    assert_allclose(search.predict(X), again.predict(X), rtol=1e-7)


class TwiceSquared(Loss):
    def value(self, margins, target):
        return (margins - target) ** 2

    def gradient(self, margins, target):
        return 2 * (margins - target)

    def curvature(self, margins, target):
        return 2.0


@pytest.mark.parametrize("backend", ["aid", "f2ba", "stable", "stocbio", "itd"])
def test_a_users_loss_works_with_every_backend(backend):
    ridge, X, y = make("ridge")
    search = BilevelSearchCV(PenalizedRegressor(TwiceSquared()), backend=backend).fit(
        X, y
    )
    expected = reference_losses(
        ridge, X, y, search.penalty_ / 2, KFold(5).split(X)
    ).mean()
    assert -search.best_score_ == pytest.approx(expected, rel=1e-5)
    assert expected == pytest.approx(
        -BilevelSearchCV(ridge).fit(X, y).best_score_, rel=1e-4
    )


@pytest.mark.parametrize("tune", ["penalty", "sample_weight"])
def test_c_keeps_its_name_and_meaning_where_it_is_set(tune):
    estimator, X, y = make("binary")
    usual = BilevelSearchCV(with_penalty(estimator, 4.0), tune).fit(X, y)
    search = BilevelSearchCV(estimator.set_params(C=0.25), tune).fit(X, y)
    assert pytest.approx(1 / usual.penalty_[0]) == search.best_estimator_.C
    assert_allclose(search.predict_proba(X), usual.predict_proba(X))


@pytest.mark.skipif(LOGISTIC_PARAMETER == "C", reason="needs scikit-learn 1.10")
def test_refuses_alpha_beside_c():
    with pytest.raises(ValueError, match="both alpha and C"):
        BilevelSearchCV(LogisticRegression(alpha=2, C=2)).fit(*data("binary"))


class Clipped(Ridge):
    def fit(self, X, y):
        return super().fit(X, np.clip(y, 0, 1))


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (ElasticNet(l1_ratio=1.5), "l1_ratio"),
        (DecisionTreeClassifier(), "trees"),
        (LinearSVC(loss="hinge"), "plain hinge"),
        (LinearSVC(class_weight="balanced"), "OneVsRestClassifier"),
        (LinearSVR(), "squared_epsilon_insensitive"),
        (TweedieRegressor(power=3), "not convex"),
        (GammaRegressor(), "y must be positive"),
        (Clipped(), "fit of its own"),
    ],
)
def test_refuses_with_the_cause(estimator, message):
    with pytest.raises(ValueError, match=message):
        BilevelSearchCV(estimator).fit(*data("multinomial"))
