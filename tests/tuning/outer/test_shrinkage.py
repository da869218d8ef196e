import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, ShuffleSplit, TimeSeriesSplit

from skbilevel import BilevelSearchCV, Penalty
from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.design import make_design
from skbilevel.linear.losses import SquaredLoss
from skbilevel.tuning.outer.shrinkage import z_score

pytestmark = pytest.mark.filterwarnings("ignore:The best penalty")


def loss_ratio(coef, tune, seed, cv=None, held_out=0):
    """Return the exact test loss under `tune`, over that of one penalty."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(120 + held_out, len(coef)))
    y = X @ coef + rng.normal(size=len(X))
    given = {"X_val": X[120:], "y_val": y[120:]} if held_out else {}
    losses = []
    for kind in (tune, "penalty"):
        search = BilevelSearchCV(Ridge(), kind, cv=cv).fit(X[:120], y[:120], **given)
        model = search.best_estimator_
        losses.append(1 + ((model.coef_ - coef) ** 2).sum() + model.intercept_**2)
    return losses[0] / losses[1]


SPARSE = np.r_[np.ones(4), np.zeros(46)]


@pytest.mark.parametrize(
    "splitting",
    [
        {},
        pytest.param({"cv": 2}, marks=pytest.mark.slow),
        pytest.param({"cv": KFold(10)}, marks=pytest.mark.slow),
        pytest.param(
            {"cv": ShuffleSplit(4, test_size=0.3, random_state=0)},
            marks=pytest.mark.slow,
        ),
        {"cv": TimeSeriesSplit(3)},
        {"held_out": 120},
    ],
)
def test_gains_where_few_features_matter(splitting):
    ratios = [loss_ratio(SPARSE, "feature_penalty", s, **splitting) for s in range(3)]
    assert np.mean(ratios) < 0.9


@pytest.mark.filterwarnings("ignore:The search fell short")
def test_does_no_harm_where_free_penalties_overfit():
    coef = np.full(50, 0.15)
    tied = [loss_ratio(coef, "feature_penalty", seed) for seed in range(4)]
    free = [
        loss_ratio(coef, Penalty("feature", shrinkage=0), seed) for seed in range(4)
    ]
    assert np.mean(tied) < 1.02
    assert np.mean(free) > 1.1


def test_a_group_of_noise_gets_a_far_greater_penalty(rng):
    X = rng.normal(size=(150, 50))
    y = X @ SPARSE + rng.normal(size=150)
    tune = Penalty({"signal": range(4)})
    penalties = BilevelSearchCV(Ridge(), tune).fit(X, y).group_penalties_
    assert penalties["remainder"] > 30 * penalties["signal"]


def decreases_of(rows, weights):
    """Return the decreases of a squared loss that only the marked rows have."""
    design = make_design(1.0 * rows[:, None], False)
    data_fit = RowDataFit(
        design, SquaredLoss(), np.zeros((1, len(rows))), weights[None]
    )
    return [data_fit.loss_decreases(np.ones((1, 1, 1)), np.zeros((1, 1, 1)))]


def test_a_handful_of_rows_is_weak_z_score():
    weights, few, many = np.ones(200), np.arange(200) < 8, np.arange(200) < 40
    plain = [z_score(decreases_of(rows, weights)) for rows in (few, many)]
    strict = [z_score(decreases_of(rows, weights), 30) for rows in (few, many)]
    assert plain[0] == pytest.approx(np.sqrt(200 * 0.04 / 0.96))
    assert strict == pytest.approx([plain[0] * 8 / 30, plain[1]])
