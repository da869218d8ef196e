"""Very many splits give the same scores, in memory that is not splits times rows."""

import tracemalloc

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skbilevel import BilevelSearchCV, Penalty
from skbilevel.tuning.data import in_memory
from skbilevel.tuning.data.fold_weights import SparseMask, compress
from skbilevel.tuning.data.rows import Rows
from skbilevel.tuning.objective import fold_batch
from tests.samples import make

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def peak_memory(search, X, y):
    tracemalloc.start()
    try:
        search.fit(X, y)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("usual", [False, True])
def test_a_sparse_mask_gives_the_rows_of_the_mask(usual):
    mask = np.isin(np.arange(200), [0, 77, 199]) != usual
    stored = compress(mask)
    assert isinstance(stored, SparseMask)
    for rows in (slice(None), slice(70, 500), slice(1, 77), np.array([77, 3, 77])):
        np.testing.assert_array_equal(stored[rows], mask[rows])


@pytest.mark.slow
def test_no_split_keeps_a_value_for_each_row():
    _, X, y = make("ridge", 20_000, 2)
    few, many = (
        peak_memory(BilevelSearchCV(Ridge(), cv=k, max_iter=0), X, y) for k in (50, 150)
    )
    assert many - few < 100 * len(y) / 3


class Drifting(FunctionTransformer):
    """Gives the rows that it is fitted on other features, as TargetEncoder does."""

    def fit_transform(self, X, y=None):
        return super().fit_transform(X) * 2


@pytest.mark.parametrize("step", [StandardScaler(), Drifting()])
@pytest.mark.parametrize("kind", ["ridge", "binary"])
def test_features_that_are_made_again_give_the_same_scores(step, kind, monkeypatch):
    estimator, X, y = make(kind)
    monkeypatch.setattr(in_memory, "_MAX_KEPT", [(0, 0)])
    scoring = "neg_mean_squared_error" if kind == "ridge" else "neg_log_loss"
    options = {"cv": KFold(4), "scoring": scoring}
    search = BilevelSearchCV(make_pipeline(step, estimator), n_jobs=2, **options).fit(
        X, y
    )
    expected = cross_val_score(search.best_estimator_, X, y, **options).mean()
    assert search.best_score_ == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_very_many_splits_of_a_pipeline_do_not_keep_their_features():
    _, X, y = make("ridge", 2000, 10)
    model = make_pipeline(FunctionTransformer(np.tanh), Ridge())
    search = BilevelSearchCV(model, Penalty(bounds=(1, 1)), cv=101)
    assert peak_memory(search, X, y) < 30 * X.nbytes


@pytest.mark.slow
def test_preconditioners_past_the_budget_are_not_kept(rng, monkeypatch):
    estimator, X, _ = make("multinomial", 400, 100)
    y = (X[:, :12] + rng.gumbel(size=(400, 12))).argmax(axis=1)
    kept, dropped = BilevelSearchCV(estimator, cv=8), BilevelSearchCV(estimator, cv=8)
    monkeypatch.setattr(Rows, "models_per_pass", 1)
    peak = peak_memory(kept, X, y)
    monkeypatch.setattr(fold_batch, "_MAX_KEPT_BYTES", 0)
    assert peak_memory(dropped, X, y) < peak / 2
    assert dropped.best_score_ == pytest.approx(kept.best_score_, rel=1e-5)
