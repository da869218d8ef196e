import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.model_selection import KFold, StratifiedKFold

from skbilevel.sharded.splitting import read_splitter


def folds_in_two_chunks(cv, y, cut):
    splitting = read_splitter(cv, True)
    strata = y * splitting.is_stratified
    order, totals = np.array([*dict.fromkeys(strata)]), np.bincount(strata)
    before = np.bincount(strata[:cut], minlength=len(totals))
    first = splitting.folds(strata[:cut], 0 * before, totals, order)
    return np.append(first, splitting.folds(strata[cut:], before, totals, order))


@pytest.mark.filterwarnings("ignore:The least populated class")
@pytest.mark.parametrize("kind", [KFold, StratifiedKFold])
@settings(deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.integers(0, 2), min_size=15, max_size=60),
    st.integers(2, 5),
    st.integers(0, 15),
)
def test_unshuffled_folds_are_sklearns(kind, labels, n_splits, cut):
    y, expected = np.array(labels), np.zeros(len(labels))
    for number, (_, test) in enumerate(kind(n_splits).split(y, y)):
        expected[test] = number
    assert_array_equal(folds_in_two_chunks(kind(n_splits), y, cut), expected)


def test_shuffled_folds_are_balanced_and_depend_on_the_seed_alone():
    y = np.repeat([0, 1], [900, 100])
    one, same, other = (
        folds_in_two_chunks(StratifiedKFold(shuffle=True, random_state=seed), y, cut)
        for seed, cut in [(0, 300), (0, 951), (1, 300)]
    )
    assert_array_equal(one, same)
    assert 0.1 < np.mean(one == other) < 0.3
    assert_array_equal(np.bincount(one[y == 1]), [20] * 5)
