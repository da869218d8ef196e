"""Each refusal gives advice, which works when it is followed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context, kernel_ridge, linear_model, svm
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import BaggingRegressor, RandomForestRegressor
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Lasso, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV, KFold, LeaveOneOut
from sklearn.multiclass import OneVsRestClassifier
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC, LinearSVC, LinearSVR
from sklearn.tree import DecisionTreeRegressor

from skbilevel import AdditiveRegressor, Penalty, SampleWeight
from skbilevel import BilevelSearchCV as Search

pytestmark = pytest.mark.filterwarnings("ignore:The best (penalty|length)")
MODELS = vars(linear_model) | vars(svm) | vars(kernel_ridge)


@pytest.fixture
def rows(rng):
    X = rng.normal(size=(30, 3))
    return X, (X[:, 0] + rng.normal(size=30) > 0).astype(int)


def refusal(search, *rows, **params):
    with pytest.raises((TypeError, ValueError)) as caught:
        search.fit(*rows, **params)
    return str(caught.value)


@pytest.mark.parametrize(
    ("name", "nearest"),
    [
        ("LassoCV", "Lasso"),
        ("LassoLarsIC", "Lasso"),
        ("RidgeCV", "Ridge"),
        ("RidgeClassifierCV", "RidgeClassifier"),
        ("ElasticNetCV", "ElasticNet"),
        ("LogisticRegressionCV", "LogisticRegression"),
        ("SGDClassifier", "LogisticRegression"),
        ("SGDRegressor", "Ridge"),
        ("QuantileRegressor", "HuberRegressor"),
        ("NuSVC", "SVC"),
    ],
)
def test_the_nearest_model_can_be_pasted(rows, name, nearest):
    code = refusal(Search(MODELS[name]()), *rows).rpartition("; use ")[2].rstrip(".")
    search = eval(code, MODELS | {"BilevelSearchCV": Search}).fit(*rows)
    assert type(search.best_estimator_).__name__ == nearest


@pytest.mark.parametrize(
    ("wrapper", "model"),
    [
        (OneVsRestClassifier, LogisticRegression()),
        (CalibratedClassifierCV, LinearSVC()),
        (TransformedTargetRegressor, Ridge()),
        (BaggingRegressor, Ridge()),
    ],
)
def test_the_search_goes_inside_a_wrapper(rows, wrapper, model):
    assert "Put the search inside" in refusal(Search(wrapper(model)), *rows)
    assert len(wrapper(Search(model)).fit(*rows).predict(rows[0])) == 30


@pytest.mark.parametrize(
    "model", [RandomForestRegressor(), BaggingRegressor(DecisionTreeRegressor())]
)
def test_trees_are_sent_to_a_grid(rows, model):
    message = refusal(Search(model), *rows)
    assert "use GridSearchCV" in message
    assert "inside" not in message


NYSTROEM = make_pipeline(Nystroem(n_components=9, random_state=0), Ridge())


@pytest.mark.parametrize(
    ("refused", "advice", "followed"),
    [
        (Search(Ridge), "pass Ridge()", Search(Ridge())),
        (Search(GridSearchCV(Ridge(), {})), "takes the place", Search(Ridge())),
        (Search(Ridge(), {"alpha": [1]}), "Leave tune out", Search(Ridge())),
        (
            Search(Ridge(), [{"alpha": [1]}]),
            "bounds",
            Search(Ridge(), Penalty(bounds=(1, 9))),
        ),
        (
            Search(LinearSVC(loss="hinge")),
            "SVC(kernel='linear')",
            Search(SVC(kernel="linear")),
        ),
        (
            Search(LinearSVR()),
            "squared_epsilon",
            Search(LinearSVR(loss="squared_epsilon_insensitive")),
        ),
        (Search(Lasso(), backend="stable"), "'f2ba'", Search(Lasso(), backend="f2ba")),
        (
            Search(Lasso(), cv="loo"),
            "cv=LeaveOneOut()",
            Search(Lasso(), cv=LeaveOneOut(), max_iter=50),
        ),
        (
            Search(Ridge(), "length_scale"),
            "put a Nystroem",
            Search(NYSTROEM, "length_scale"),
        ),
        (
            Search(SVC(), "feature_penalty"),
            "feature_length_scale",
            Search(SVC(), "feature_length_scale"),
        ),
        (
            Search(SVC(), "sample_weight"),
            "Nystroem step",
            Search(NYSTROEM, "sample_weight"),
        ),
        (
            Search(Ridge(), SampleWeight("class")),
            "by='row'",
            Search(Ridge(), SampleWeight("row")),
        ),
    ],
)
def test_settings(rows, refused, advice, followed):
    assert advice in refusal(refused, *rows)
    assert np.isfinite(followed.fit(*rows).best_score_)


def test_a_penalty_for_each_target_of_a_lasso(rows):
    X, y = rows[0], np.column_stack([rows[1], rows[0][:, 1] + rows[1]])
    assert "MultiOutputRegressor" in refusal(Search(Lasso(), Penalty("target")), X, y)
    assert MultiOutputRegressor(Search(Lasso())).fit(X, y).predict(X).shape == y.shape


def test_an_offset(rows, rng):
    exposure = rng.uniform(1, 9, 30)
    X, y = rows[0], rng.poisson(exposure * np.exp(rows[0][:, 0] / 2))
    search = Search(PoissonRegressor())
    message = refusal(search, X, y, offset=np.log(exposure))
    assert "sample_weight=exposure" in message
    assert "AdditiveRegressor" in message
    means = search.fit(X, y / exposure, sample_weight=exposure).predict(X) * exposure
    assert_allclose(means.sum(), y.sum(), rtol=1e-6)
    AdditiveRegressor("poisson", offset=3).fit(np.c_[X, np.log(exposure)], y)


def test_an_argument_of_a_splitter(rows):
    class ByBatch(KFold):
        __metadata_request__split = {"batch": True}  # noqa: RUF012

        def split(self, X, y=None, groups=None, batch=None):
            return (
                (np.flatnonzero(batch != k), np.flatnonzero(batch == k)) for k in (0, 1)
            )

    search, batch = Search(Ridge(), cv=ByBatch(2)), np.arange(30) % 2
    assert "enable_metadata_routing=True" in refusal(search, *rows, batch=batch)
    with config_context(enable_metadata_routing=True):
        assert search.fit(*rows, batch=batch).n_splits_ == 2
