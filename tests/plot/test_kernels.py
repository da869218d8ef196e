import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

from skbilevel import BilevelSearchCV
from skbilevel.plot import ConvergenceDisplay, KernelPathDisplay, RelevanceDisplay
from tests.tuning.kernels.samples import make

X, y = make("ridge")


@pytest.mark.parametrize(
    ("model", "name"),
    [(SVR(), "svr__C"), (KernelRidge(kernel="rbf"), "kernelridge__alpha")],
)
def test_the_path_is_that_of_the_results(model, name):
    search = BilevelSearchCV(make_pipeline(StandardScaler(), model), cv=3).fit(X, y)
    display, results = KernelPathDisplay.from_estimator(search), search.cv_results_
    step, _, penalty = name.partition("__")
    points = np.transpose([results[f"param_{name}"], results[f"param_{step}__gamma"]])
    assert_allclose(display.points_.get_offsets(), points)
    assert display.ax_.get_xlabel() == penalty
    (best,) = (line for line in display.ax_.lines if line.get_label() == "best")
    assert best.get_xdata() == search.best_params_[name]
    if isinstance(model, SVR):  # it starts where its pilot run did best
        assert points[0].tolist() in display.pilot
    assert len(ConvergenceDisplay.from_estimator(search).lines_[0].get_xdata()) == len(
        points
    )


def test_relevance_is_free_of_the_columns_units():
    frame = pd.DataFrame(X * [1e3, 1, 1, 1e-3], columns=list("abcd"))
    search = BilevelSearchCV(KernelRidge(kernel="rbf"), "feature_length_scale").fit(
        frame, y
    )
    display = RelevanceDisplay.from_estimator(search, max_names=2)
    assert_allclose(display.relevances, frame.std(ddof=0) / search.length_scale_)
    assert [label.get_text() for label in display.ax_.get_yticklabels()] == ["a", "b"]
    with pytest.raises(ValueError, match="RelevanceDisplay"):
        KernelPathDisplay.from_estimator(search)


def test_a_linear_search_is_refused():
    with pytest.raises(ValueError, match="PenaltyDisplay"):
        RelevanceDisplay.from_estimator(BilevelSearchCV(Ridge()).fit(X, y))
