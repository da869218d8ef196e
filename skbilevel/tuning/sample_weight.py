"""The description of which sample weights to tune."""

from sklearn.base import BaseEstimator

from skbilevel.optim.settings import check_flag, check_number, choose
from skbilevel.tuning.hyperparameters.spec import WeightSpec, read_shrinkage


class SampleWeight(BaseEstimator):  # type: ignore[misc]
    """The weights of training rows that a search tunes.

    Learned factors multiply any weights that ``fit`` is given, and are never negative.
    Without `include_trusted` they leave the total weight as it was, so some exceed 1.

    Parameters
    ----------
    by : {"row", "class", "source", "recency"} or None, default="row"
        One weight for each row, class or source. ``"source"`` reads one label per
        row from ``fit(..., sources=...)``. ``"recency"`` gives weights that halve with
        each ``half_life_`` of age, by ``fit(..., times=...)``. None gives all the rows
        of X one weight, and needs `include_trusted`.
    shrinkage : "auto" or float, default="auto"
        The strength of a Gaussian prior, added to the summed held-out criterion. It
        holds the logarithms of the factors near their start, which comes from the
        noise that the folds show. ``"auto"`` chooses it by nested cross-validation on
        ``X_val``, but is 1 where some labels are believed to be wrong. With
        `include_trusted` it is 1 for rows and 0.3 for groups. If there is no ``X_val``
        and the folds show no noise, the factors of rows and sources stay at 1. With 0,
        the search follows the criterion alone.
    include_trusted : bool, default=False
        Whether ``X_val`` and ``y_val`` train the model too, at their given weights.
        The search then learns how much the rows of X count beside them, on folds among
        the trusted rows.
    max_noise : float, optional
        The most noise to believe in, if each row has a weight: the greatest chance
        that a row of any class is mislabelled, or in a regression the greatest share
        of the weight to drop. By default there is no limit.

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

    # One that was saved before it had this parameter finds the default here.
    max_noise: float | None = None

    def __init__(
        self,
        by: str | None = "row",
        *,
        shrinkage: str | float = "auto",
        include_trusted: bool = False,
        max_noise: float | None = None,
    ) -> None:
        self.by = by
        self.shrinkage = shrinkage
        self.include_trusted = include_trusted
        self.max_noise = max_noise


def read_sample_weight(weight: SampleWeight) -> WeightSpec:
    """Check the settings."""
    shrinkage = read_shrinkage(weight.shrinkage)
    kinds = dict.fromkeys(("row", "class", "source", "recency"), str)
    if weight.by is not None:
        choose("SampleWeight's by", weight.by, kinds)
    check_flag("include_trusted", weight.include_trusted)
    check_number("max_noise", weight.max_noise, zero=True)
    if (weight.max_noise or 0) > 1:
        raise ValueError(
            f"max_noise must be a share from 0 to 1; got {weight.max_noise!r}."
        )
    return WeightSpec(weight.by, shrinkage, weight.include_trusted, weight.max_noise)
