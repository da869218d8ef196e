"""The one place that reads a scikit-learn model's loss and scale."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression, Ridge

from skbilevel.optim.arrays import Array
from skbilevel.optim.settings import check_flag


@dataclass(frozen=True)
class InnerModel:
    """What an estimator minimises, but for the size of its penalty."""

    loss: str
    is_classifier: bool
    fit_intercept: bool
    class_weight: Any = None
    #: The estimator's name for the penalty: "alpha", or "C" for its inverse.
    parameter: str = "alpha"
    #: The intercept's penalty, as a share of the features' one penalty.
    intercept_share: float = 0.0
    #: Whether the estimator can fit more than two classes with this loss.
    is_multiclass: bool = True

    def __post_init__(self) -> None:
        check_flag("fit_intercept", self.fit_intercept)

    def params(self, penalty: float) -> dict[str, Any]:
        """Return the setting that gives the estimator this penalty."""
        return {self.parameter: 1 / penalty if self.parameter == "C" else penalty}


def _read_ridge(estimator: Any) -> InnerModel:
    if estimator.positive:
        raise ValueError(
            "estimator has positive=True, whose solution is not smooth in the "
            "penalty; set positive=False, or use GridSearchCV."
        )
    return InnerModel("squared_error", False, estimator.fit_intercept)


def _read_logistic(estimator: Any) -> InnerModel:
    # From scikit-learn 1.8, l1_ratio takes over from penalty.
    penalty = getattr(estimator, "penalty", "deprecated")
    if penalty is None:
        raise ValueError("estimator has penalty=None; remove that to tune a penalty.")
    if penalty == "l1" or (penalty != "l2" and estimator.l1_ratio):
        raise ValueError(
            "estimator has an L1 or elastic-net penalty, which is not smooth; use "
            "a pure L2 penalty (l1_ratio=0), or LogisticRegressionCV."
        )
    multi_class = getattr(estimator, "multi_class", "auto")
    if multi_class not in {"auto", "deprecated"}:
        raise ValueError(
            f"estimator has multi_class={multi_class!r}; leave it at its default, "
            "and wrap the search in OneVsRestClassifier for one model per class."
        )
    is_liblinear = estimator.solver == "liblinear"
    penalizes_intercept = is_liblinear and estimator.fit_intercept
    return InnerModel(
        "log_loss",
        True,
        estimator.fit_intercept,
        estimator.class_weight,
        parameter="C",
        intercept_share=estimator.intercept_scaling**-2.0 if penalizes_intercept else 0,
        is_multiclass=not is_liblinear,
    )


_READERS: dict[type[Any], Callable[[Any], InnerModel]] = {
    Ridge: _read_ridge,
    LogisticRegression: _read_logistic,
}


def read_model(estimator: Any) -> InnerModel:
    """Describe `estimator`, or refuse it."""
    if hasattr(estimator, "_inner_model") and not isinstance(estimator, type):
        model: InnerModel = estimator._inner_model()
        return model
    for kind, reader in _READERS.items():
        if isinstance(estimator, kind):
            if type(estimator).fit is not kind.fit:
                raise ValueError(
                    f"estimator {type(estimator).__name__} has a fit of its own, so "
                    f"what it minimises is not known; pass a plain {kind.__name__}."
                )
            return reader(estimator)
    supported = ", ".join(kind.__name__ for kind in _READERS)
    raise ValueError(
        f"estimator must be an instance of an L2-penalised linear model ({supported}); "
        f"got {estimator!r}. Use GridSearchCV for other models."
    )


def install(
    estimator: Any, slopes: Array, intercepts: Array, classes: Array | None, n_iter: int
) -> None:
    """Give `estimator` the attributes that its own ``fit`` would."""
    estimator.n_features_in_ = slopes.shape[1]
    if classes is not None:
        estimator.classes_ = classes
        estimator.coef_, estimator.intercept_ = slopes, intercepts
        estimator.n_iter_ = np.array([n_iter], dtype=np.int32)
        return
    is_single = len(slopes) == 1
    estimator.coef_ = slopes[0] if is_single else slopes
    estimator.intercept_ = intercepts[0] if is_single else intercepts
    estimator.n_iter_ = np.full(len(slopes), n_iter, dtype=np.int32)
    if isinstance(estimator, Ridge):
        estimator.solver_ = "agd"
