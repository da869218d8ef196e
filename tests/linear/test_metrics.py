import numpy as np
import pytest
from numpy.testing import assert_allclose

from skbilevel.linear.design import make_design
from skbilevel.linear.losses import SquaredLoss
from skbilevel.linear.metrics import CholeskyMetric, RowSpaceMetric
from skbilevel.linear.objective import Objective
from skbilevel.linear.terms import RowTerm


@pytest.mark.parametrize("intercept_penalty", [None, 0.0, 2.0])
@pytest.mark.parametrize(("d", "kind"), [(8, CholeskyMetric), (300, RowSpaceMetric)])
def test_exact_metrics_invert_each_folds_hessian(d, kind, intercept_penalty, rng):
    design = make_design(rng.normal(1, 1, (30, d)), intercept_penalty is not None)
    weights = rng.random(30) * (np.arange(30) % 3 != np.arange(3)[:, None])
    term = RowTerm(
        design.centred(np.ones(30)), SquaredLoss(), np.ones((1, 30)), weights
    )
    penalty = np.append(rng.uniform(0.1, 3, d), intercept_penalty or 0)[
        : design.n_columns
    ]
    point = Objective(term, penalty[:, None]).at(term.baseline)
    vector = rng.normal(size=point.y.shape)
    assert isinstance(point.metric(), kind)
    assert_allclose(point.metric().solve(point.hvp(vector)), vector, atol=1e-8)
