"""The description of which sample weights to tune."""

from sklearn.base import BaseEstimator

from skbilevel.optim.settings import check_flag, choose
from skbilevel.tuning.hyperparameters.spec import WeightSpec, read_shrinkage


class SampleWeight(BaseEstimator):  # type: ignore[misc]
    """The weights of training rows that a search tunes.

    Learned weights lie between 0 and 1, and multiply any that ``fit`` is given.

    Parameters
    ----------
    by : {"row", "class", "source"}, default="row"
        One weight for each row, class or source. ``"source"`` reads one label per
        row from ``fit(..., sources=...)``. The most trusted class or source gets a
        weight of about 1.
    shrinkage : "auto" or float, default="auto"
        The strength of a Gaussian prior, added to the summed held-out criterion. For
        rows it holds the weights' logits at their start, and for classes and sources
        it ties the weights' logarithms together. With ``"auto"`` and the default
        optimizer, rows have no prior, and take a short, fixed number of steps instead.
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
