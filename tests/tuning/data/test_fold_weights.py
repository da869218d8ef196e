import numpy as np
from numpy.testing import assert_allclose

from skbilevel.tuning.data.fold_weights import FoldWeights, count_draws


def test_the_product_is_that_of_the_arrays_and_counts_do_not_wrap(rng):
    drawn = np.r_[np.zeros(300, int), 2, 2, 5]
    given, by_class, codes = rng.random(6), rng.random(2), np.arange(6) % 2
    weights = FoldWeights(count_draws(drawn, 6)).times(given).times(by_class, codes)
    expected = 3 * np.array([300, 0, 2, 0, 0, 1]) * given * by_class[codes]
    assert_allclose(weights.scaled(3).to_array(), expected)
    assert_allclose(weights.scaled(3).to_array(np.array([5, 0])), expected[[5, 0]])
