"""The description of which penalties to tune."""

from sklearn.base import BaseEstimator

from skbilevel.optim.settings import choose
from skbilevel.tuning.hyperparameters.spec import (
    GroupsBy,
    PenaltySpec,
    read_bounds,
    read_shrinkage,
)
from skbilevel.tuning.protocols import Columns


class Penalty(BaseEstimator):  # type: ignore[misc]
    """The penalties that a search tunes.

    Parameters
    ----------
    by : None, str, array-like of shape (n_features,) or dict, default=None
        None tunes one penalty, ``"feature"`` one for each column, ``"target"`` one
        for each target of a ``Ridge``, ``"term"`` one for each line, curve, category
        and pair of an `AdditiveFeatures` step, and ``"transformer"`` one for each
        block of a ``ColumnTransformer`` or ``FeatureUnion``. Otherwise give one group
        label for each column, or a dict from a group's name to its columns (positions,
        names, a slice or a mask). Columns that a dict leaves out form the group
        ``"remainder"``. In a pipeline, columns are those that its last step gets.
    shrinkage : "auto" or float, default="auto"
        How firmly several penalties are tied together: the search adds
        ``shrinkage / 2 * sum((log(penalty) - mean) ** 2)`` to the summed held-out
        negative log-likelihood, where the mean may not fall below the best single
        penalty's. 0 leaves the penalties free, which overfits the folds if there are
        many. ``"auto"`` chooses it by nested cross-validation, and ties the
        penalties relative to the columns' scales where that is better. The penalties
        of terms are each held near that of the greatest marginal likelihood instead,
        and ``"auto"`` is 3 for them, in the unit of any sample weights. For targets
        it is 0, so that each gets the penalty that it would get alone.
    bounds : "auto" or (float, float), default="auto"
        The least and the greatest penalty, in the units of ``Ridge``'s ``alpha``
        (1 / C). ``"auto"`` scales them with the data.
    unpenalized : array-like, optional
        Columns (positions, names, a slice or a mask) to leave without a penalty.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> from skbilevel import BilevelSearchCV, Penalty
    >>> tune = Penalty(by={"body": [0, 1, 2, 3], "serum": slice(4, 10)})
    >>> search = BilevelSearchCV(Ridge(), tune).fit(*load_diabetes(return_X_y=True))
    >>> list(search.group_penalties_)
    ['body', 'serum']
    """

    def __init__(
        self,
        by: GroupsBy = None,
        *,
        shrinkage: str | float = "auto",
        bounds: str | tuple[float, float] = "auto",
        unpenalized: Columns | None = None,
    ) -> None:
        self.by = by
        self.shrinkage = shrinkage
        self.bounds = bounds
        self.unpenalized = unpenalized


def read_penalty(penalty: Penalty) -> PenaltySpec:
    """Check the settings that do not depend on the data."""
    shrinkage, bounds = read_shrinkage(penalty.shrinkage), read_bounds(penalty.bounds)
    if isinstance(penalty.by, str):
        kinds = dict.fromkeys(("feature", "term", "transformer", "target"), str)
        choose("Penalty's by", penalty.by, kinds)
    return PenaltySpec(penalty.by, penalty.unpenalized, shrinkage, bounds)
