import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold

from skbilevel import BilevelSearchCV, Penalty
from tests.samples import make, reference_losses

ROWS = [
    *[("aid", "gd", escape) for escape in (None, "perturb", "neon")],
    *[("aid", "accelerated", escape) for escape in (None, "perturb")],
    *[("f2ba", o, e) for o in ("gd", "accelerated") for e in (None, "perturb")],
    ("stable", "gd", None),
    *[("stocbio", "gd", escape) for escape in (None, "neon")],
    ("itd", "lbfgs", None),
    ("aid", "adam", None),
]
GROUPS = Penalty([0, 0, 1, 1, 2, 2], shrinkage=0.1)


@pytest.mark.parametrize("tune", ["penalty", GROUPS], ids=["one", "groups"])
@pytest.mark.parametrize(("backend", "optimizer", "escape"), ROWS)
@pytest.mark.parametrize(
    "kind",
    [
        "targets",
        "multinomial",
        *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("ridge", "binary")),
    ],
)
@pytest.mark.slow
def test_every_method_ends_where_the_default_does(
    kind, backend, optimizer, escape, tune
):
    estimator, X, y = make(kind, n=400)
    search = BilevelSearchCV(estimator, tune, cv=KFold(3), random_state=0)
    expected = search.fit(X, y).result_.fun
    search.set_params(backend=backend, optimizer=optimizer, escape=escape).fit(X, y)
    assert search.result_.success
    assert search.result_.fun == pytest.approx(expected, rel=1e-3)
    losses = reference_losses(estimator, X, y, search.penalty_, KFold(3).split(X))
    assert search.best_score_ == pytest.approx(-losses.mean(), rel=1e-4)


@pytest.mark.parametrize("backend", ["stable", "stocbio"])
def test_random_state_repeats_a_run_on_sparse_batches(backend):
    estimator, X, y = make("binary", n=600)
    first, again, other = (
        BilevelSearchCV(estimator, backend=backend, random_state=seed)
        .fit(sparse.csr_array(X), y)
        .cv_results_["objective"]
        for seed in (0, 0, 1)
    )
    assert_array_equal(first, again)
    assert first[0] != other[0]


def test_stable_refuses_many_columns(rng):
    search = BilevelSearchCV(LogisticRegression(), "feature_penalty", backend="stable")
    with pytest.raises(ValueError, match="at most 2000 inner variables"):
        search.fit(rng.normal(size=(20, 2500)), np.arange(20) % 2)
