import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from skbilevel import BilevelSearchCV
from tests.samples import make

pytestmark = pytest.mark.filterwarnings("ignore:The best penalty")


def best_splits(search):
    table = search.cv_results_
    return [
        table[f"split{k}_test_score"][search.best_index_]
        for k in range(search.n_splits_)
    ]


@pytest.mark.parametrize("error_score", [np.nan, -5])
def test_a_fold_of_one_class_fails_and_the_others_decide(error_score):
    estimator, X, y = make("binary")
    y[:30] = 0
    splits = list(TimeSeriesSplit(3).split(X))
    search = BilevelSearchCV(estimator, cv=splits, error_score=error_score)
    with pytest.warns(FitFailedWarning, match=r"1 fits failed.* only one class"):
        search.fit(X, y)
    model = clone(estimator).set_params(**search.best_params_)
    others = cross_val_score(model, X, y, cv=splits[1:], scoring="neg_log_loss")
    assert_allclose(best_splits(search), [error_score, *others], rtol=1e-5)
    assert_allclose(search.best_score_, np.nanmean([error_score, *others]), rtol=1e-5)
    with pytest.raises(ValueError, match="only one class"):
        search.set_params(error_score="raise").fit(X, y)


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("tune", ["penalty", "feature_penalty", "sample_weight"])
def test_a_category_that_one_fold_has_never_seen_fails_that_fold(tune, refit):
    X, y = np.r_[9, np.arange(119) % 4][:, None], make("ridge")[2]
    search = BilevelSearchCV(make_pipeline(OneHotEncoder(), Ridge()), tune, refit=refit)
    with pytest.warns(FitFailedWarning, match="unknown categories"):
        search.fit(X, y)
    assert np.isnan(best_splits(search)).tolist() == [True, False, False, False, False]
    with pytest.raises(ValueError, match=r"All the 5 fits failed.*unknown categories"):
        search.fit(np.arange(120)[:, None], y)


def test_a_scorer_that_raises_gets_the_error_score_in_each_of_its_metrics():
    def scorer(model, X, y):
        if len(y) == 18:
            raise KeyError("the first split")
        return {"r2": model.score(X, y), "alpha": model.alpha}

    estimator, X, y = make("ridge")
    search = BilevelSearchCV(
        estimator, scoring=scorer, refit="r2", cv=KFold(7), error_score=-1
    )
    with pytest.warns(UserWarning, match="Scoring failed on split 0"):
        table = search.fit(X, y).cv_results_
    assert set(table["split0_test_r2"]) == set(table["split0_test_alpha"]) == {-1}
    assert_allclose(table["split1_test_alpha"], table["param_alpha"])
    assert search.best_score_ == table["mean_test_r2"].max()
    assert search.score(X, y) == search.best_estimator_.score(X, y)
    with pytest.raises(KeyError, match="the first split"):
        search.set_params(error_score="raise").fit(X, y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error_score": "ignore"}, "error_score must be"),
        ({"scoring": lambda model, X, y: "good"}, "must return a number"),
        ({"scoring": lambda model, X, y: {"a": 1, "b": 2}}, "refit must name"),
    ],
)
def test_refuses(options, message):
    estimator, X, y = make("ridge")
    with pytest.raises(ValueError, match=message):
        BilevelSearchCV(estimator, **options).fit(X, y)
