import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import (
    GammaRegressor,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    RidgeClassifier,
    TweedieRegressor,
)
from sklearn.metrics import d2_tweedie_score, r2_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.svm import LinearSVC

from skbilevel import BilevelSearchCV, Penalty
from tests.samples import make

pytestmark = pytest.mark.filterwarnings("ignore:.*(liblinear|dual).* was deprecated")
_, X, y = make("binary")


@pytest.mark.filterwarnings("ignore:The best penalty")
@pytest.mark.parametrize(
    "estimator",
    [
        *(
            LogisticRegression(
                solver=solver, max_iter=1, verbose=2, class_weight={0: 9}
            )
            for solver in (
                "lbfgs",
                "liblinear",
                "newton-cg",
                "newton-cholesky",
                "sag",
                "saga",
            )
        ),
        *(
            kind(solver=solver, max_iter=1, alpha=0)
            for kind in (Ridge, RidgeClassifier)
            for solver in ("svd", "cholesky", "lsqr", "sparse_cg", "sag", "saga")
        ),
        *(PoissonRegressor(solver=s, max_iter=1) for s in ("lbfgs", "newton-cholesky")),
        LinearSVC(max_iter=1, verbose=1, dual=True),
    ],
)
def test_the_solvers_settings_stay_and_make_no_noise(estimator, capfd):
    state = np.random.get_state()[1].tolist(), np.random.get_state()[2]  # noqa: NPY002
    search = BilevelSearchCV(estimator).fit(X, y)
    assert (
        search.best_estimator_.get_params()
        == estimator.get_params() | search.best_params_
    )
    assert capfd.readouterr() == ("", "")
    assert (np.random.get_state()[1].tolist(), np.random.get_state()[2]) == state  # noqa: NPY002


@pytest.mark.parametrize("tune", ["penalty", "feature_penalty"])
@pytest.mark.parametrize(
    ("estimator", "name"),
    [
        (LinearSVC(intercept_scaling=-1), "intercept_scaling"),
        (LogisticRegression(solver="newton"), "solver"),
        (LogisticRegression(dual=True), "dual"),
        (LogisticRegression(tol=-1), "tol"),
        (LogisticRegression(class_weight="even"), "class_weight"),
        (LogisticRegression(class_weight={"yes": 2}), "class_weight"),
        (Ridge(solver="lbfgs"), "lbfgs"),
        (PoissonRegressor(max_iter=0), "max_iter"),
        (TweedieRegressor(link="logit"), "link"),
    ],
)
def test_settings_that_the_estimator_refuses_are_refused(estimator, name, tune):
    with pytest.raises(ValueError, match=name):
        BilevelSearchCV(estimator, tune).fit(X, y)


@pytest.mark.filterwarnings("ignore:The best penalty")
@pytest.mark.parametrize(
    ("estimator", "power"),
    [
        (PoissonRegressor(), 1),
        (GammaRegressor(), 2),
        (TweedieRegressor(power=1.4), 1.4),
    ],
)
def test_a_glm_with_several_penalties_is_scored_by_its_deviance(estimator, power, rng):
    target, weights = np.exp(make("ridge")[2] / 3), rng.uniform(1, 2, 120)
    search = BilevelSearchCV(estimator, "feature_penalty").fit(X, target)
    expected = d2_tweedie_score(
        target, search.predict(X), sample_weight=weights, power=power
    )
    assert search.score(X, target, weights) == pytest.approx(expected)
    plain = search.best_estimator_.set_params(score_metric="r2")
    assert plain.score(X, target) == r2_score(target, plain.predict(X))


@pytest.mark.parametrize("keys", [("0", "1"), (0, 1)])
def test_class_weight_finds_labels_that_are_digits(keys):
    estimator = make("binary")[0]
    named = clone(estimator).set_params(
        class_weight=dict(zip(keys, (1, 3), strict=True))
    )
    search = BilevelSearchCV(named).fit(X, y.astype(str))
    estimator.set_params(class_weight={1: 3}, **search.best_params_).fit(X, y)
    assert_allclose(search.predict_proba(X), estimator.predict_proba(X), atol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "advice"),
    [
        (TransformedTargetRegressor(Ridge()), r"regressor=BilevelSearchCV\(Ridge"),
        (OneVsRestClassifier(LinearSVC()), r"estimator=BilevelSearchCV\(LinearSVC"),
    ],
)
def test_a_wrapper_is_told_to_put_the_search_inside(estimator, advice):
    with pytest.raises(ValueError, match=advice):
        BilevelSearchCV(estimator).fit(X, y)


def test_the_warning_of_a_bound_speaks_of_the_estimators_own_parameter():
    search = BilevelSearchCV(PoissonRegressor(), Penalty(bounds=(6000, 9000)))
    with pytest.warns(
        UserWarning, match=r"lower bound, alpha=50 \(6e\+03 in"
    ) as caught:
        search.fit(X, y)
    assert search.best_params_["alpha"] == pytest.approx(50)
    assert "classes" not in str(caught[0].message)
