import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from skbilevel.linear.laplace import Dispersion, WorkingModel
from skbilevel.linear.marginal_likelihood import Hyperprior, MarginalLikelihood
from skbilevel.linear.schur import SplitHessian

INDEX = np.array([0, 0, 1, 1, 1, 2, 2])
N_ROWS, VARIANCE = 40, 0.5
FLAT = Hyperprior(np.zeros(3), 1e-12)


def least_squares(X, Y, joint, dispersion):
    """Return the working model of a least-squares fit, expanded about zero."""
    gram, zeros = X.T @ X, np.zeros((Y.shape[1], X.shape[1]))
    expansion = zeros, -Y.T @ X, np.square(Y).sum(axis=0)
    grams, diagonal = gram[joint][:, joint][None], gram.diagonal()[None]
    none, cross = np.zeros(0, int), np.zeros((1, 0, joint.sum()))
    hessian = SplitHessian(joint, grams, diagonal, [], none, none, cross, None, none)
    return WorkingModel(hessian, *expansion, dispersion, 1.0)


def known(variance):
    return Dispersion(np.array([1e300]), np.array([variance]))


@pytest.fixture
def data(rng):
    X = rng.normal(size=(N_ROWS, len(INDEX)))
    return X, 0.3 * X[:, :2] + rng.normal(size=(N_ROWS, 2))


def test_the_value_is_that_of_the_gaussian_density(data, rng):
    X, Y = data
    model = least_squares(X, Y, INDEX >= 0, known(VARIANCE))
    likelihood = MarginalLikelihood(model, INDEX, np.ones(7), FLAT)
    gaps = []
    for x in rng.normal(size=(4, 3)):
        covariance = VARIANCE * (np.eye(N_ROWS) + X / np.exp(x)[INDEX] @ X.T)
        density = multivariate_normal(cov=covariance).logpdf(Y.T).sum()
        gaps.append(likelihood.value(x, likelihood.posterior(x)) + density)
    assert np.ptp(gaps) < 1e-7


def test_the_degrees_of_freedom_are_the_trace_of_the_hat_matrix(data):
    X, Y = data
    penalty = 10.0 ** np.arange(7) / 100
    posterior = least_squares(X, Y[:, :1], INDEX >= 0, known(1)).posterior(penalty)
    influence = np.linalg.solve(X.T @ X + np.diag(penalty), X.T @ X)
    assert_allclose(posterior.degrees_of_freedom, influence.diagonal(), atol=1e-8)


@pytest.mark.parametrize("joint", [INDEX >= 0, INDEX < 2])
@pytest.mark.parametrize(
    "dispersion", [known(VARIANCE), Dispersion(np.full(2, N_ROWS), np.full(2, 1e-3))]
)
def test_derivatives_agree_with_central_differences(data, joint, dispersion):
    model = least_squares(*data, joint, dispersion)
    shares = np.array([1, 2, 1, 0, 1, 1, 0.5])
    prior = Hyperprior(np.array([0, 3, 2.0]), 0.4, 0.025)
    likelihood, x = MarginalLikelihood(model, INDEX, shares, prior), np.arange(1.0, 4)

    def expand(x):
        posterior = likelihood.posterior(x)
        found = likelihood.derivatives(x, posterior)
        return likelihood.value(x, posterior), found.gradient, found.hessian

    ups, downs = ([expand(x + h * unit) for unit in np.eye(3)] for h in (1e-5, -1e-5))
    for order in (0, 1):
        slopes = [(u[order] - d[order]) / 2e-5 for u, d in zip(ups, downs, strict=True)]
        assert_allclose(expand(x)[order + 1], slopes, atol=1e-6)
