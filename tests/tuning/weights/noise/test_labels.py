import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

from skbilevel.linear.losses import MultinomialLoss, SquaredLoss, log_loss_for
from skbilevel.tuning.weights.noise.criterion import NoisyLabelLoss
from skbilevel.tuning.weights.noise.labels import Labelled, NoiseModel, fit_noise_model
from tests.samples import central_differences


def draw(transition, n, rng, slope=3.0):
    logits = rng.normal(size=(len(transition), n))
    chances = transition.T @ softmax(slope * logits, axis=0)
    codes = (chances.cumsum(axis=0) < rng.random(n)).sum(axis=0)
    return Labelled(logits - logits.mean(axis=0), codes, np.ones(n))


@pytest.mark.parametrize(
    "transition",
    [
        [[0.8, 0.2], [0.2, 0.8]],
        [[0.7, 0.3], [0, 1]],
        0.6 * np.eye(4) + 0.1,
        0.7 * np.eye(4) + 0.3 * np.eye(4)[[1, 1, 3, 3]],
    ],
)
def test_recovers_the_matrix_and_the_slope(transition, rng):
    model = fit_noise_model(draw(np.array(transition), 8000, rng))
    assert_allclose(model.transition, transition, atol=0.03)
    assert model.slope == pytest.approx(3, rel=0.15)


def test_large_weights_are_no_evidence(rng):
    rows = draw(np.eye(3), 400, rng, slope=1)
    light, heavy = (
        fit_noise_model(rows._replace(weights=w * rows.weights)) for w in (1, 1e4)
    )
    assert_array_equal(light.transition, np.eye(3))
    assert_array_equal(heavy.transition, np.eye(3))


def test_trusted_rows_tell_noise_from_overlap(rng):
    noise = np.array([[0.75, 0.25], [0.25, 0.75]])
    rows, trusted = (draw(each, 1500, rng, slope=0.7) for each in (noise, np.eye(2)))
    alone, helped = fit_noise_model(rows), fit_noise_model(rows, trusted)
    assert helped.gain > alone.gain + 5
    assert_allclose(helped.transition, noise, atol=0.1)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("has_probabilities", [False, True])
def test_gradient_of_the_corrected_loss(n_classes, has_probabilities, rng):
    own = log_loss_for(n_classes) if has_probabilities else SquaredLoss()
    transition = rng.dirichlet(np.ones(n_classes), n_classes)
    loss = NoisyLabelLoss(own, NoiseModel(0.7, rng.normal(size=n_classes), transition))
    target = own.encode(np.arange(5) % n_classes, n_classes)
    margins = rng.normal(size=(2, *target.shape))
    expected = central_differences(
        lambda flat: loss.value(flat.reshape(margins.shape), target).sum(),
        margins.ravel(),
        1e-6,
    )
    assert_allclose(loss.gradient(margins, target).ravel(), expected, atol=1e-7)


def test_corrected_gradient_of_a_certain_model_leaves_the_logits_sum_alone(rng):
    codes = np.arange(30) % 3
    target = MultinomialLoss().encode(codes, 3)
    noise = NoiseModel(60.0, np.zeros(3), np.full((3, 3), 0.1) + 0.7 * np.eye(3))
    margins = target[None] + rng.normal(0, 0.05, (1, 3, 30))
    gradient = NoisyLabelLoss(MultinomialLoss(), noise).gradient(margins, target)
    assert (abs(gradient.sum(axis=1)) <= 1e-12 * abs(gradient).max(axis=1)).all()
