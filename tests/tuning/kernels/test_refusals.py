"""What cannot work is refused with a remedy, and nothing hangs."""

import dask.array as da
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.kernel_approximation import Nystroem
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Lasso, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC, SVR, LinearSVC

from skbilevel import BilevelSearchCV, ColumnScaler, LengthScale, Penalty
from tests.tuning.kernels.samples import make

RBF = KernelRidge(kernel="rbf")


@pytest.mark.parametrize(
    ("estimator", "settings", "message"),
    [
        (SVC(kernel="precomputed"), {}, "Pass the columns as X"),
        (SVC(kernel="sigmoid"), {}, "kernel='sigmoid'"),
        (SVC(kernel="poly", coef0=-1), {}, "not convex"),
        (SVC(shrinking="yes"), {}, "shrinking"),
        (LinearSVC(loss="hinge"), {}, r"SVC\(kernel='linear'\)"),
        (SVC(), {"backend": "f2ba"}, "libsvm fits"),
        (SVR(), {"cv": "loo"}, "only KernelRidge"),
        (SVC(), {"criterion": "log_loss"}, "'brier'"),
        (RBF, {"tune": "feature_penalty"}, "feature_length_scale"),
        (RBF, {"tune": "sample_weight"}, "sample weights"),
        (RBF, {"tune": LengthScale("term")}, "LengthScale's by"),
        (RBF, {"tune": [LengthScale(), "length_scale"]}, "at most one"),
        (KernelRidge(), {"tune": "length_scale"}, "kernel is linear"),
        (Ridge(), {"tune": "length_scale"}, "put a Nystroem"),
        (make_pipeline(Nystroem(), Lasso()), {"tune": "length_scale"}, "L1 penalty"),
    ],
)
def test_a_setting_that_cannot_work(estimator, settings, message):
    X, y = make("classes")
    with pytest.raises(ValueError, match=message):
        BilevelSearchCV(estimator, **settings).fit(X, y)


@pytest.mark.parametrize("estimator", [RBF, SVR()])
def test_too_many_rows(estimator):
    with pytest.raises(ValueError, match=r"1,000,000 rows.* 7,450.6 GiB.*Nystroem"):
        BilevelSearchCV(estimator, cv=2).fit(np.zeros((10**6, 1)), np.zeros(10**6))


def test_dask_input():
    X, y = map(da.from_array, make("ridge"))
    with pytest.raises(ValueError, match="kernel model cannot take Dask"):
        BilevelSearchCV(RBF).fit(X, y)


def test_a_huge_c_ends_with_warnings(rng):
    X, y = rng.normal(size=(40, 2)), rng.integers(0, 2, 40)
    search = BilevelSearchCV(SVC(kernel="linear"), Penalty(bounds=(1e-12, 1e-12)), cv=2)
    with pytest.warns(ConvergenceWarning) as caught:
        search.fit(X, y)
    messages = " ".join(str(each.message) for each in caught)
    assert "libsvm did not converge" in messages
    assert "The refit of SVC had not converged" in messages
    assert search.best_estimator_.max_iter == -1


@pytest.mark.filterwarnings("ignore:The search fell short. The criterion still falls")
@pytest.mark.parametrize("tune", ["penalty", "feature_length_scale"])
def test_it_stays_where_libsvm_converges(tune, rng):
    X = rng.normal(size=(80, 2))  # with no noise, C is best beyond all bounds
    search = BilevelSearchCV(SVR(max_iter=1500), tune, cv=3).fit(X, X[:, 0] * X[:, 1])
    assert search.result_.status != "inner"
    assert search.best_score_ > -0.3


def test_bounds_hold_and_are_named():
    search = BilevelSearchCV(RBF, ["penalty", LengthScale(bounds=(0.1, 0.5))])
    with pytest.warns(ConvergenceWarning, match="length scale is at its bound, 0.5"):
        assert search.fit(*make("ridge")).length_scale_ == pytest.approx(0.5)
    search.set_params(tune=["penalty", LengthScale("feature", bounds=(2, 3))])
    scales = search.fit(*make("ridge")).length_scale_
    assert (scales.min(), scales.max()) == pytest.approx((2, 3))


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"tune": LengthScale(shrinkage=2)}, "shrinkage=2"),
        ({"cv": "loo", "backend": "f2ba"}, "backend"),
    ],
)
def test_an_idle_setting_is_named(settings, name):
    with pytest.warns(UserWarning, match=f"{name}.* has no effect"):
        BilevelSearchCV(RBF, **settings).fit(*make("ridge"))


def test_the_scaler_refuses_other_columns():
    with pytest.raises(ValueError, match="one for each of the 4 columns"):
        ColumnScaler([1, 2]).fit(make("ridge")[0])
