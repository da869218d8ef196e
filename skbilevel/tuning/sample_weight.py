"""The description of which sample weights to tune."""

from sklearn.base import BaseEstimator

from skbilevel.optim.settings import check_flag, choose
from skbilevel.tuning.hyperparameters.spec import WeightSpec, read_shrinkage


class SampleWeight(BaseEstimator):  # type: ignore[misc]
    """The weights of training rows that a search tunes.

    Learned factors multiply any weights that ``fit`` is given. They are never
    negative, and leave the total weight as it was, so some exceed 1.

    Parameters
    ----------
    by : {"row", "class", "source"}, default="row"
        One weight for each row, class or source. ``"source"`` reads one label per
        row from ``fit(..., sources=...)``.
    shrinkage : "auto" or float, default="auto"
        The strength of a Gaussian prior, added to the summed held-out criterion. It
        holds the logarithms of the factors near their start, which comes from the
        noise that the folds show. If they show none and there is no ``X_val``, the
        factors of rows and sources stay at 1, unless the shrinkage is 0.
    include_trusted : bool, default=False
        Whether the refit also uses ``X_val`` and ``y_val``, at their given weights.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.linear_model import LogisticRegression
    >>> from skbilevel import BilevelSearchCV, SampleWeight
    >>> X, y = load_iris(return_X_y=True)
    >>> y[7] = 2
    >>> search = BilevelSearchCV(LogisticRegression(), SampleWeight()).fit(X, y)
    >>> int(search.label_quality_.argmin())
    7
    """

    def __init__(
        self,
        by: str = "row",
        *,
        shrinkage: str | float = "auto",
        include_trusted: bool = False,
    ) -> None:
        self.by = by
        self.shrinkage = shrinkage
        self.include_trusted = include_trusted


def read_sample_weight(weight: SampleWeight) -> WeightSpec:
    """Check the settings."""
    shrinkage = read_shrinkage(weight.shrinkage)
    kinds = dict.fromkeys(("row", "class", "source"), str)
    choose("SampleWeight's by", weight.by, kinds)
    check_flag("include_trusted", weight.include_trusted)
    return WeightSpec(weight.by, shrinkage, weight.include_trusted)
