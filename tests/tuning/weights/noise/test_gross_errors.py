import numpy as np
import pytest
from scipy import stats

from skbilevel.tuning.weights.noise.gross_errors import Target, find_gross_errors


def find(values, weights=None):
    weights = np.ones(len(values)) if weights is None else weights
    target = Target.of(np.asarray(values, float), weights)
    return find_gross_errors(target, target.deviations())


def quantiles(distribution, n):
    return distribution.ppf((np.arange(n) + 0.5) / n)


@pytest.mark.parametrize("n", [30, 300, 30_000])
@pytest.mark.parametrize(
    "distribution",
    [
        stats.norm(),
        stats.laplace(),
        stats.t(4),
        stats.lognorm(2),
        stats.gamma(0.3),
        stats.pareto(1.2),
        stats.poisson(0.1),
        stats.nbinom(0.1, 0.1),
        stats.zipf(2.5),
        stats.bernoulli(0.05),
        stats.binom(4, 0.95),
    ],
    ids=lambda distribution: distribution.dist.name,
)
def test_a_long_tail_has_no_errors(distribution, n):
    if distribution.dist.name == "zipf":
        values = 1 + np.searchsorted(
            np.cumsum(distribution.pmf(np.arange(1, 10_000))), (np.arange(n) + 0.5) / n
        )
    else:
        values = quantiles(distribution, n)
    assert not find(values).any()


@pytest.mark.parametrize(
    "errors",
    [
        [40.0],
        [-999.0] * 50,
        np.linspace(8, 30, 50),
        np.geomspace(10, 1e9, 50),
        [*np.linspace(8, 20, 30), *[1e6] * 30, -1e3],
    ],
    ids=["single", "sentinel", "near", "any_size", "three_kinds"],
)
def test_finds_the_errors_and_their_signs(errors):
    found = find(np.append(quantiles(stats.norm(), 500), errors))
    np.testing.assert_array_equal(found, np.append(np.zeros(500), np.sign(errors)))


def test_far_errors_leave_the_clean_tail_alone():
    clean = quantiles(stats.lognorm(1), 2000)
    found = find(np.append(clean, np.full(200, 1e5)))
    np.testing.assert_array_equal(found, np.arange(2200) >= 2000)


def test_errors_may_outnumber_the_rare_values():
    values = np.repeat([0, 1, -999], [850, 50, 100]) * np.linspace(1, 1.01, 1000)
    np.testing.assert_array_equal(find(values) < 0, values < 0)


def test_finds_errors_without_a_gap_if_both_tails_are_heavy():
    values = np.append(quantiles(stats.norm(), 900), quantiles(stats.norm(0, 8), 100))
    found = find(values) != 0
    assert found[np.abs(values) > 6].all()
    assert not found[:900].any()


@pytest.mark.parametrize("weight", [1e-3, 1, 1000])
def test_the_level_of_the_weights_is_no_evidence(weight):
    bulk, weights = quantiles(stats.expon(), 30), np.full(31, float(weight))
    assert not find(np.append(bulk, 10), weights).any()
    assert find(np.append(bulk, 1e4), weights)[-1] == 1


def test_a_constant_has_no_errors():
    assert not find(np.full(20, 3.0)).any()
