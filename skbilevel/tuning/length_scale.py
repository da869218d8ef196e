"""The description of which length scales of a kernel to tune."""

from sklearn.base import BaseEstimator

from skbilevel.optim.settings import choose
from skbilevel.tuning.hyperparameters.spec import (
    GroupsBy,
    PenaltySpec,
    read_bounds,
    read_shrinkage,
)


class LengthScale(BaseEstimator):  # type: ignore[misc]
    """The length scales of a kernel that a search tunes.

    They are those of an ``SVC``, an ``SVR`` or a ``KernelRidge``, or of a ``Nystroem``
    step just before a linear model. The kernel sees each column divided by its length
    scale, so a long one marks a column that does not matter. One length scale is
    ``gamma = 1 / (2 * length_scale**2)``, or ``1 / length_scale`` for the Laplacian
    kernel. To tune the penalty as well, put this in a list with ``"penalty"``.

    Parameters
    ----------
    by : None, str, array-like of shape (n_features,) or dict, default=None
        None tunes one length scale, ``"feature"`` one for each column, and
        ``"transformer"`` one for each block of a ``ColumnTransformer`` or
        ``FeatureUnion``. Labels and dicts give groups, as in `Penalty`. In a pipeline,
        columns are those that the kernel gets.
    shrinkage : "auto" or float, default="auto"
        How firmly several length scales are tied together, relative to the spreads of
        their columns. It acts on their logarithms as that of `Penalty` does on the
        penalties'. ``"auto"`` chooses it by nested cross-validation.
    bounds : "auto" or (float, float), default="auto"
        The least and the greatest length scale, in the units of the columns.
        ``"auto"`` scales them with the data.

    Examples
    --------
    >>> from sklearn.datasets import make_friedman1
    >>> from sklearn.kernel_ridge import KernelRidge
    >>> from skbilevel import BilevelSearchCV, LengthScale
    >>> X, y = make_friedman1(300, noise=0.5, random_state=0)
    >>> tune = ["penalty", LengthScale("feature")]
    >>> search = BilevelSearchCV(KernelRidge(kernel="rbf"), tune).fit(X, y)
    >>> sorted(search.length_scale_.argsort()[:3].tolist())  # its curved effects
    [0, 1, 2]
    """

    def __init__(
        self,
        by: GroupsBy = None,
        *,
        shrinkage: str | float = "auto",
        bounds: str | tuple[float, float] = "auto",
    ) -> None:
        self.by = by
        self.shrinkage = shrinkage
        self.bounds = bounds


def read_length_scale(scale: LengthScale) -> PenaltySpec:
    """Check the settings that do not depend on the data."""
    if isinstance(scale.by, str):
        kinds = dict.fromkeys(("feature", "transformer"), str)
        choose("LengthScale's by", scale.by, kinds)
    shrinkage, bounds = read_shrinkage(scale.shrinkage), read_bounds(scale.bounds)
    return PenaltySpec(scale.by, None, shrinkage, bounds)
