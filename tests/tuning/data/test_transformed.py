"""The user's pipeline does the fitting of its own steps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import make_classification
from sklearn.decomposition import KernelPCA
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.metrics import log_loss
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from skbilevel import BilevelSearchCV, Penalty, SampleWeight
from tests.samples import make

pytestmark = pytest.mark.filterwarnings("ignore:The best penalty")
PINNED, MSE = Penalty(bounds=(5, 5)), "neg_mean_squared_error"
_, X, y = make("ridge")


class Clipping(Pipeline):
    def fit(self, X, y):
        self.n_rows_ = len(y)
        return super().fit(X, np.clip(y, 1, 4))


class Logarithmic(Pipeline):
    def predict(self, X):
        return np.expm1(super().predict(X).clip(0, 9))


class Counting(StandardScaler):
    calls = []  # noqa: RUF012

    def transform(self, X, copy=None):
        self.calls.append((self.mean_[0], X[0, 0], len(X)))
        return super().transform(X)


class CrossFitted(StandardScaler):
    """Like a target encoder, it gives other values in training than afterwards."""

    def fit_transform(self, X, y=None):
        return self.fit(X).transform(X) + np.sin(np.arange(len(X)))[:, None]


@pytest.mark.parametrize("steps", [[], [("scale", StandardScaler())]])
def test_a_pipelines_own_fit_is_followed(steps):
    model = Clipping([*steps, ("ridge", Ridge(5))])
    search = BilevelSearchCV(model, PINNED).fit(X, y)
    assert_allclose(
        search.best_score_, cross_val_score(model, X, y, scoring=MSE).mean()
    )
    assert_allclose(search.predict(X), clone(model).fit(X, y).predict(X))
    assert search.best_estimator_.n_rows_ == 120
    with pytest.raises(ValueError, match="a weight for each has no meaning"):
        BilevelSearchCV(model, "sample_weight").fit(X, y)


def test_a_regressor_whose_predictions_are_changed_is_refused():
    with pytest.raises(
        ValueError, match=r"changes the predictions.*Put the search inside"
    ):
        BilevelSearchCV(Logarithmic([("ridge", Ridge())])).fit(X, y)


def test_a_pipelines_memory_spares_a_second_search_the_fits(tmp_path):
    search = BilevelSearchCV(make_pipeline(Counting(), Ridge(), memory=str(tmp_path)))
    Counting.calls.clear()
    first = search.fit(X, y).predict(X[:1])
    assert [call[2] for call in Counting.calls] == [96, 24] * 5 + [120, 1]
    Counting.calls.clear()
    assert search.fit(X, y).predict(X[:1]) == first
    assert [call[2] for call in Counting.calls] == [24] * 5 + [1]


@pytest.mark.parametrize("tune", ["penalty", SampleWeight(include_trusted=True)])
@pytest.mark.parametrize("scoring", [None, "r2"])
def test_no_step_runs_twice_on_the_same_rows(tune, scoring):
    Counting.calls.clear()
    search = BilevelSearchCV(make_pipeline(Counting(), Ridge()), tune, scoring=scoring)
    search.fit(X[:80], y[:80], X_val=X[80:], y_val=y[80:])
    assert [call[2] for call in Counting.calls] == [80, 40]


@pytest.mark.parametrize("scoring", ["r2", lambda model, X, y: model.score(X, y)])
def test_a_step_that_works_in_place_writes_into_no_input(scoring):
    rows, scores = 10 * X + 50, []
    for copy in (True, False):
        model = make_pipeline(StandardScaler(copy=copy), Ridge())
        search = BilevelSearchCV(model, scoring=scoring)
        search.fit(rows[:80], y[:80], X_val=rows[80:], y_val=y[80:])
        scores.append(search.cv_results_["mean_test_score"])
    assert_array_equal(rows, 10 * X + 50)
    assert_array_equal(*scores)


def test_trusted_rows_join_the_features_that_fit_transform_made():
    model = make_pipeline(CrossFitted(), Ridge())
    search = BilevelSearchCV(model, SampleWeight(include_trusted=True))
    search.fit(X[:80], y[:80], X_val=X[80:], y_val=y[80:])
    step = CrossFitted()
    features = np.r_[step.fit_transform(X[:80]), step.transform(X[80:])]
    expected = Ridge().fit(features, y, np.r_[search.sample_weight_, np.ones(40)])
    assert_allclose(search.best_estimator_[-1].coef_, expected.coef_)


@pytest.mark.parametrize(
    "scoring", [None, lambda m, X, y: -np.mean((m.predict(X) - y) ** 2)]
)
def test_a_precomputed_kernel_is_split_on_both_axes(scoring):
    model, kernel = (
        make_pipeline(KernelPCA(5, kernel="precomputed"), Ridge(5)),
        rbf_kernel(X),
    )
    search = BilevelSearchCV(model, PINNED, scoring=scoring)
    expected = cross_val_score(model, kernel, y, scoring=MSE).mean()
    assert_allclose(search.fit(kernel, y).best_score_, expected, rtol=1e-6)
    with pytest.raises(ValueError, match="must be a square"):
        search.fit(kernel[:, 1:], y)


def test_columns_of_equal_names_keep_their_own_penalties():
    rows = np.arange(120)
    frame = pd.DataFrame(
        {"a": np.where(rows % 2, "b_c", "d"), "a_b": np.where(rows % 3, "c", "e")}
    )
    model = make_pipeline(OneHotEncoder(), Ridge())
    search = BilevelSearchCV(model, Penalty("feature", shrinkage=1)).fit(frame, y)
    assert list(search.group_penalties_) == ["a_b_c", "a_d", "a_b_c (2)", "a_b_e"]
    assert_array_equal(search.penalty_, list(search.group_penalties_.values()))
    search.set_params(tune=Penalty(unpenalized=["a_b_c"])).fit(frame, y)
    assert_array_equal(search.penalty_ == 0, [True, False, True, False])


@pytest.fixture
def imblearn():
    for module in ("over_sampling", "under_sampling", "pipeline"):
        pytest.importorskip(f"imblearn.{module}")
    return pytest.importorskip("imblearn")


@pytest.mark.filterwarnings("ignore::FutureWarning")  # imbalanced-learn's own
class TestSamplers:
    def test_each_fold_is_resampled_and_its_held_out_rows_are_not(self, imblearn):
        estimator, X, y = make("binary")
        y[::3] = 0
        sampler = imblearn.over_sampling.SMOTE(random_state=0)
        model = imblearn.pipeline.make_pipeline(StandardScaler(), sampler, estimator)
        search = BilevelSearchCV(model).fit(X, y)
        expected = clone(model).set_params(**search.best_params_)
        scores = cross_val_score(expected, X, y, scoring="neg_log_loss")
        assert_allclose(search.best_score_, scores.mean(), rtol=1e-6)
        assert_allclose(
            search.predict_proba(X), expected.fit(X, y).predict_proba(X), atol=1e-6
        )
        with pytest.raises(ValueError, match="has a sampler"):
            BilevelSearchCV(model, "sample_weight").fit(X, y)
        with pytest.raises(ValueError, match="Leave out the weights or the sampler"):
            search.fit(X, y, np.ones(120))

    def test_a_glms_alpha_refers_to_the_rows_that_it_gets(self, imblearn):
        sampler = imblearn.FunctionSampler(
            func=lambda X, y: (X[::2], y[::2]), validate=False
        )
        glm = PoissonRegressor(solver="newton-cholesky", tol=1e-12)
        model, counts = imblearn.pipeline.make_pipeline(sampler, glm), np.exp(y / 4)
        search = BilevelSearchCV(model, cv=KFold(3)).fit(X, counts)
        model.set_params(**search.best_params_)
        scores = cross_val_score(
            model, X, counts, cv=3, scoring="neg_mean_poisson_deviance"
        )
        assert_allclose(search.best_score_, scores.mean(), rtol=1e-6)
        assert_allclose(search.predict(X), model.fit(X, counts).predict(X), rtol=1e-6)

    @pytest.mark.slow
    def test_many_penalties_do_not_overfit_the_resampled_rows(self, imblearn):
        sampler, ratios = imblearn.over_sampling.SMOTE(random_state=0), []
        model = imblearn.pipeline.make_pipeline(
            FunctionTransformer(), sampler, LogisticRegression()
        )
        for seed in range(3):
            X, y = make_classification(
                3200,
                30,
                n_informative=28,
                n_clusters_per_class=1,
                weights=[0.75],
                class_sep=0.6,
                random_state=seed,
            )
            one, many = (
                log_loss(
                    y[200:],
                    BilevelSearchCV(model, tune)
                    .fit(X[:200], y[:200])
                    .predict_proba(X[200:]),
                )
                for tune in ("penalty", "feature_penalty")
            )
            ratios.append(many / one)
        assert np.mean(ratios) < 1.02
