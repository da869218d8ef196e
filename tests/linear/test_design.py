import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from skbilevel.linear.design import make_design

FORMS = [np.asarray, np.asfortranarray, np.float32, sparse.csr_matrix, sparse.coo_array]


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("form", FORMS)
def test_products_match_the_explicit_matrix(form, intercept, rng):
    X = rng.integers(0, 4, (2500, 40)).astype(float)  # several blocks, exact in float32
    weights = rng.random(len(X))
    design = make_design(form(X), intercept).centred(weights)
    centred = X - intercept * np.average(X, axis=0, weights=weights)
    full = np.c_[centred, np.ones((len(X), int(intercept)))]
    coef, residuals = rng.normal(size=(2, full.shape[1], 3)), rng.random((2, 3, len(X)))
    rows, scales = np.arange(0, len(X), 2), rng.random(40)

    close = {"rtol": 1e-9, "atol": 1e-9}
    assert_allclose(design.margins(coef), (full @ coef).transpose(0, 2, 1), **close)
    assert_allclose(
        design.pull_back(residuals), (residuals @ full).swapaxes(1, 2), **close
    )
    gram = full[rows].T * weights[rows] @ full[rows]
    assert_allclose(design.gram(rows, weights[rows]), gram, **close)
    assert_allclose(design.moment(weights[None], 4)[0], weights @ centred**4, **close)
    row_gram = centred[:50] * scales @ centred[:50].T
    assert_allclose(design.rows(np.arange(50)).row_gram(scales), row_gram, **close)
    assert_allclose(design.norms(scales), centred**2 @ scales, **close)
    slopes, intercepts = design.unpack(coef[0])
    assert_allclose(X @ slopes.T + intercepts, full @ coef[0], **close)
