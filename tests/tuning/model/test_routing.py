import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.linear_model import Ridge
from sklearn.metrics import get_scorer, make_scorer
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.metadata_routing import get_routing_for_object

from skbilevel import BilevelSearchCV, Penalty
from tests.samples import make

pytestmark = pytest.mark.filterwarnings("ignore:The best penalty")
PINNED, MSE = Penalty(bounds=(5, 5)), "neg_mean_squared_error"
_, X, y = make("ridge")
WEIGHTS = np.linspace(0.2, 3, len(y))


@pytest.fixture
def routing():
    with config_context(enable_metadata_routing=True):
        yield


class Shift(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None, shift=None):
        self.shift_ = np.mean(shift)
        return self

    def transform(self, X):
        return np.tanh(X + self.shift_)


class SplitsByPeriod(BaseEstimator):
    __metadata_request__split = {"periods": True}  # noqa: RUF012

    def split(self, X, y=None, periods=None):
        yield np.flatnonzero(periods < 2), np.flatnonzero(periods == 2)

    def get_n_splits(self, X=None, y=None, periods=None):
        return 1


def costly(truth, guess, cost):
    return -np.average((truth - guess) ** 2, weights=cost)


@pytest.mark.usefixtures("routing")
def test_steps_splitters_and_scorers_get_what_they_request_through_an_outer_loop():
    model = make_pipeline(Shift().set_fit_request(shift="offset"), Ridge())
    options = {
        "cv": SplitsByPeriod(),
        "scoring": make_scorer(costly).set_score_request(cost=True),
    }
    params = {"offset": WEIGHTS, "periods": np.arange(120) % 3, "cost": WEIGHTS[::-1]}
    # The default scorer of scikit-learn 1.6 passes no metadata on to either search.
    outer = {"cv": 2, "scoring": options["scoring"], "return_estimator": True}
    ours, grid = (
        cross_validate(search, X, y, params=params, **outer)
        for search in (
            BilevelSearchCV(model, PINNED, **options),
            GridSearchCV(model, {"ridge__alpha": [5]}, **options),
        )
    )
    assert_allclose(ours["test_score"], grid["test_score"])
    ours, grid = ours["estimator"][0], grid["estimator"][0]
    assert_allclose(ours.best_score_, grid.best_score_)
    assert_allclose(ours.score(X, y, cost=WEIGHTS), grid.score(X, y, cost=WEIGHTS))


@pytest.mark.usefixtures("routing")
def test_weights_need_no_request_and_reach_only_the_model_and_the_scorer():
    search = BilevelSearchCV(
        make_pipeline(StandardScaler(), Ridge()), PINNED, scoring=MSE
    )
    # From scikit-learn 1.10, a scaler asks for the weights by default.
    asks = get_routing_for_object(StandardScaler()).consumes("fit", ["sample_weight"])
    scaler = StandardScaler().set_fit_request(sample_weight=bool(asks))
    model = make_pipeline(scaler, Ridge().set_fit_request(sample_weight=True))
    scorer = get_scorer(MSE).set_score_request(sample_weight=True)
    grid = GridSearchCV(model, {"ridge__alpha": [5]}, scoring=scorer)
    for each in (search, grid):
        each.fit(X, y, sample_weight=WEIGHTS)
    assert_allclose(search.best_score_, grid.best_score_)
    assert_allclose(
        search.score(X, y, WEIGHTS), grid.score(X, y, sample_weight=WEIGHTS)
    )


@pytest.mark.usefixtures("routing")
def test_the_criterion_gets_the_weights_that_the_models_score_requests():
    model = Ridge(5).set_fit_request(sample_weight=True)
    search = BilevelSearchCV(model.set_score_request(sample_weight=False), PINNED)
    scorer = get_scorer(MSE).set_score_request(sample_weight=False)
    expected = cross_validate(
        model, X, y, scoring=scorer, params={"sample_weight": WEIGHTS}
    )
    assert_allclose(
        search.fit(X, y, WEIGHTS).best_score_, expected["test_score"].mean()
    )
    with pytest.raises(TypeError, match="sample_weight"):
        search.score(X, y, WEIGHTS)


@pytest.mark.usefixtures("routing")
def test_metadata_that_nobody_asked_for_raises_sklearns_errors():
    with pytest.raises(UnsetMetadataPassedError, match="shift"):
        BilevelSearchCV(make_pipeline(Shift(), Ridge())).fit(X, y, shift=WEIGHTS)
    model = Ridge().set_fit_request(sample_weight=False)
    with pytest.raises(TypeError, match="not routed to any object"):
        BilevelSearchCV(model.set_score_request(sample_weight=False)).fit(X, y, WEIGHTS)


@pytest.mark.usefixtures("routing")
def test_a_scorers_metadata_for_x_is_refused_beside_a_held_out_set():
    search = BilevelSearchCV(
        Ridge(), scoring=make_scorer(costly).set_score_request(cost=True)
    )
    with pytest.raises(ValueError, match="PredefinedSplit"):
        search.fit(X, y, X_val=X[:9], y_val=y[:9], cost=WEIGHTS)


@pytest.mark.parametrize("takes_groups", [True, False])
def test_a_splitter_may_require_groups_or_not_take_them(takes_groups):
    sides = [(np.arange(80), np.arange(80, 120))]

    class Once:
        split = (
            (lambda _, X, y, groups: sides) if takes_groups else lambda _, X, y: sides
        )

    expected = BilevelSearchCV(Ridge(), cv=sides).fit(X, y).best_score_
    assert BilevelSearchCV(Ridge(), cv=Once()).fit(X, y).best_score_ == expected
