import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from skbilevel.linear import binned
from skbilevel.linear.binned import BinnedDesign, BinnedMatrix, Block
from skbilevel.linear.design import make_design


@pytest.fixture(params=["kept", "tables"])
def designs(request, monkeypatch, rng):
    """Return a binned design, and the same columns written out."""
    if request.param == "tables":
        monkeypatch.setattr(binned, "_MAX_KEPT", 0)
        monkeypatch.setattr(binned, "_IN_CACHE", 16)
    a, b, c = codes = [rng.integers(0, n, 50).astype(np.uint8) for n in (200, 7, 9)]
    left, right = rng.normal(size=(3, 200)), rng.normal(size=(2, 7))
    picks = np.array([0, 2, 1, 0]), np.array([0, 0, 1, 1])
    blocks = [
        Block.of(0, left),
        Block.of(2, sparse.csc_array(2 * np.eye(9)[:8])),
        Block((0, 1), (left, right), picks),
        Block.of(0, left[:1] ** 2),
    ]
    pair = left[picks[0]][:, a] * right[picks[1]][:, b]
    X = np.vstack([left[:, a], 2 * np.eye(9)[:8, c], pair, left[:1, a] ** 2]).T
    return BinnedDesign(BinnedMatrix(codes, blocks), True), make_design(X, True)


USES = {
    "margins": lambda d, r: d.margins(r.normal(size=(2, d.n_columns, 3))),
    "many margins": lambda d, r: d.margins(r.normal(size=(1, d.n_columns, 30))),
    "pull_back": lambda d, r: d.pull_back(r.normal(size=(2, 3, d.n_rows))),
    "many pulled": lambda d, r: d.pull_back(r.normal(size=(1, 30, d.n_rows))),
    "gram": lambda d, r: d.gram(np.arange(0, d.n_rows, 5), r.random(d.n_rows // 5)),
    "moment": lambda d, r: d.moment(r.random((2, d.n_rows)), 4),
    "norms": lambda d, r: d.norms(r.random(d.n_features)),
    "row_gram": lambda d, r: d.row_gram(r.random(d.n_features)),
    "block": lambda d, r: d.block(slice(3, 9), np.array([0, 4, 7, d.n_features])),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    "part",
    [
        lambda d: d,
        lambda d: d.rows(np.arange(10, 40)),
        lambda d: d.columns(np.arange(16) % 3 != 1),
    ],
)
def test_it_acts_as_its_columns_do(designs, part, use):
    found, expected = (USES[use](part(d), np.random.default_rng(1)) for d in designs)
    assert_allclose(found, expected, atol=1e-10)
