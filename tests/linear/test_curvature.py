"""Each form of the Hessian, against central differences of the gradient."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from skbilevel.linear import curvature as curvatures
from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.design import make_design
from skbilevel.linear.losses import BinomialLoss, MultinomialLoss, SquaredLoss
from skbilevel.linear.pointwise import SummedLoss, TweedieLoss

LOSSES = {
    "shared": SquaredLoss(),
    "one output": BinomialLoss(),
    "separate": SummedLoss(TweedieLoss(1)),
    "softmax": MultinomialLoss(),
}


def expanded(kind, rng, form=np.asarray, intercept=True, n_models=2):
    """Return the curvature at a random point, and the models' Hessians there."""
    loss, X = LOSSES[kind], rng.normal(1, 1, (40, 4)) * (rng.random((40, 4)) < 0.7)
    n_classes = 2 if kind == "one output" else 3
    target = loss.encode(np.arange(40) % n_classes, n_classes)
    target = target + 1 if kind == "separate" else target
    weights = rng.random((n_models, 40)) * (rng.random((n_models, 40)) < 0.8)
    design = make_design(form(X), intercept).centred(np.ones(40))
    data_fit = RowDataFit(design, loss, target, weights)
    coef = rng.normal(0, 0.3, (n_models, design.n_columns, len(target)))
    steps = 1e-5 * np.eye(coef[0].size).reshape(-1, *coef.shape[1:])
    changes = [
        data_fit.at(coef + step).gradient() - data_fit.at(coef - step).gradient()
        for step in steps
    ]
    hessians = np.stack(changes, axis=1).reshape(n_models, len(steps), -1) / 2e-5
    return data_fit.at(coef).curvature, hessians


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("kind", LOSSES)
def test_products_and_whole_matrices(kind, form, rng):
    curvature, hessians = expanded(kind, rng, form)
    vector = rng.normal(size=(2, 5, curvature.n_outputs))
    products = hessians @ vector.reshape(2, -1, 1)
    assert_allclose(curvature.times(vector).ravel(), products.ravel(), atol=1e-6)
    assert_allclose(curvature.matrices().reshape(hessians.shape), hessians, atol=1e-6)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("kind", LOSSES)
def test_diagonals_and_blocks(kind, form, intercept, rng, monkeypatch):
    monkeypatch.setattr(curvatures, "_BLOCK", 1)
    monkeypatch.setattr(curvatures, "_MIN_HEIGHT", 7)
    curvature, (hessian,) = expanded(kind, rng, form, intercept, n_models=1)
    expected = hessian.diagonal().reshape(-1, curvature.n_outputs).T
    found = np.broadcast_to(curvature.diagonal(), expected.shape)
    assert_allclose(found, expected, atol=1e-6)
    index = np.sort(rng.permutation(len(hessian))[: len(hessian) // 2])
    assert_allclose(curvature.block(index), hessian[np.ix_(index, index)], atol=1e-6)


@pytest.mark.parametrize("kind", ["one output", "softmax"])
def test_a_block_in_float32(kind, rng):
    curvature, (hessian,) = expanded(kind, rng, n_models=1)
    values, weights = np.float32(curvature.values), np.float32(curvature.weights)
    rough = replace(curvature, values=values, weights=weights)
    block = rough.block(np.arange(len(hessian)))
    assert block.dtype == np.float32
    assert_allclose(block, hessian, atol=1e-4)


def test_with_every_class_likely_the_pairs_are_the_hessian(rng):
    curvature, hessians = expanded("softmax", rng)
    found = curvature.likely_pairs(np.ones((2, 3, 40), dtype=bool), np.float64)
    assert_allclose(found.reshape(hessians.shape), hessians, atol=1e-6)


def test_a_saturated_softmax_keeps_its_digits():
    loss, design = MultinomialLoss(), make_design(np.ones((1, 1)), False)
    data_fit = RowDataFit(design, loss, np.eye(3)[:, :1], np.ones((1, 1)))
    curvature = data_fit.at(np.array([[[50.0, 0, 0]]])).curvature
    expected = np.exp(-50) * np.array([[2, -1, -1], [-1, 1, 0], [-1, 0, 1]])
    assert_allclose(curvature.block(np.arange(3)), expected, atol=1e-30)
    assert_allclose(curvature.matrices().reshape(3, 3), expected, atol=1e-30)
