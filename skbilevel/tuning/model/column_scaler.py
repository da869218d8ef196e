"""The step by which a scikit-learn kernel model gets a length scale for each column."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from skbilevel.optim.arrays import Matrix
from skbilevel.tuning.protocols import Table


class ColumnScaler(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Divide each column by a given number.

    A search over several length scales puts this step in front of the kernel.

    Parameters
    ----------
    scale : float or array-like of shape (n_features,), default=1.0
        The positive divisors.

    Attributes
    ----------
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string names.

    Examples
    --------
    >>> from skbilevel import ColumnScaler
    >>> ColumnScaler([2, 10]).fit_transform([[1, 5]])
    array([[0.5, 0.5]])
    """

    def __init__(self, scale: ArrayLike = 1.0) -> None:
        self.scale = scale

    def fit(self, X: Table, y: Table | None = None) -> ColumnScaler:
        """Check X against `scale`, and return this step."""
        validate_data(self, X, accept_sparse="csr")
        scale = np.asarray(self.scale, dtype=np.float64)
        if scale.shape not in {(), (self.n_features_in_,)} or not (scale > 0).all():
            raise ValueError(
                "scale must be a positive number, or one for each of the "
                f"{self.n_features_in_} columns of X; got {self.scale!r}."
            )
        return self

    def transform(self, X: Table) -> Matrix:
        """Return the divided columns, in float64, and sparse if X is."""
        check_is_fitted(self)
        own = validate_data(
            self, X, reset=False, accept_sparse="csr", dtype=np.float64, copy=True
        )
        scale = np.broadcast_to(self.scale, self.n_features_in_)
        if sparse.issparse(own):
            own.data /= scale[own.indices]
        else:
            own /= scale
        return own

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
