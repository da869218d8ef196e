"""The option --last-bits changes the data, by little, and in the same way each time."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn import datasets

from skbilevel.optim.escapes.base import draw_from_ball
from tests.last_bits import MAX_ULPS, install, nudge

AT_IMPORT = np.random.default_rng(0).random(5)
SOURCES = {
    "generator": lambda: np.random.default_rng(0).normal(size=(20, 3)),
    "float32": lambda: np.random.default_rng(0).random(50, dtype=np.float32),
    "scalars": lambda: [np.random.default_rng(seed).uniform() for seed in range(20)],
    "random_state": lambda: np.random.RandomState(0).gamma(2, size=50),
    "scipy": lambda: sparse.random(20, 20, density=0.1, random_state=0).data,
    "made": lambda: datasets.make_friedman1(random_state=0)[0],
    "loaded": lambda: datasets.load_diabetes(return_X_y=True)[0],
    "frame": lambda: datasets.load_diabetes(as_frame=True).data,
}


def under(seed, source):
    with pytest.MonkeyPatch.context() as patch:
        install(patch, seed)
        return np.asarray(source())


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_each_value_moves_by_a_few_ulps_that_the_seed_sets(source):
    plain, moved = np.asarray(source()), under(1, source)
    assert moved.dtype == plain.dtype
    ulps = abs(moved.view(f"i{moved.itemsize}") - plain.view(f"i{plain.itemsize}"))
    assert 1 <= ulps.min() <= ulps.max() <= MAX_ULPS
    assert_array_equal(under(1, source), moved)
    assert (under(2, source) != moved).mean() > 0.5


def test_whole_numbers_and_ties_are_kept():
    kept = np.array([0.0, -3.0, 1e20, np.inf, np.nan, 5e-324])
    assert_array_equal(nudge(kept, 1), kept)
    first, second = nudge(np.array([0.1, 0.1]), 1)
    assert first == second != 0.1


@pytest.mark.parametrize(
    "source",
    [
        lambda: np.random.default_rng(0).integers(100, size=20),
        lambda: np.random.default_rng(0).permutation([0.1, 0.2, 0.3]),
        lambda: draw_from_ball(np.random.default_rng(0), np.zeros(5), 1.0),
    ],
    ids=["integers", "permutation", "package"],
)
def test_other_draws_are_left_alone(source):
    assert_array_equal(under(1, source), source())


def test_the_option_reaches_what_is_drawn_at_import(pytestconfig):
    plain = (np.random.PCG64(0).random_raw(5) >> np.uint64(11)) / 2.0**53
    seed = pytestconfig.getoption("--last-bits")
    assert_array_equal(AT_IMPORT, plain if seed is None else nudge(plain, seed))
