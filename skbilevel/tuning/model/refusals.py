"""What to tell a user whose estimator the search cannot take."""

from __future__ import annotations

from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

# The supported model that is nearest to each of some others, by the name of its class.
_NEAREST = {
    "Ridge()": ("RidgeCV", "LinearRegression", "BayesianRidge", "SGDRegressor"),
    "RidgeClassifier()": ("RidgeClassifierCV",),
    "Lasso()": ("LassoCV", "LassoLars", "LassoLarsCV", "LassoLarsIC", "Lars", "LarsCV"),
    "ElasticNet()": ("ElasticNetCV", "MultiTaskLasso", "MultiTaskElasticNet"),
    "LogisticRegression()": ("LogisticRegressionCV", "SGDClassifier", "Perceptron"),
    "SVC()": ("NuSVC", "GaussianProcessClassifier"),
    "SVR()": ("NuSVR",),
    "HuberRegressor()": ("QuantileRegressor", "TheilSenRegressor"),
    "KernelRidge(kernel='rbf')": ("GaussianProcessRegressor",),
}
# The parameters in which a meta-estimator holds its model, and those of a search.
_WRAPPED = ("regressor", "estimator", "base_estimator", "classifier")
_SEARCHED = {"param_grid", "param_distributions", "tune"}


def with_nearest(estimator: object) -> ValueError | None:
    """Return an error that names a like model which is supported, if there is one."""
    name = type(estimator).__name__
    for nearest, names in _NEAREST.items():
        if name in names:
            return ValueError(
                f"estimator {name} is not supported, and the nearest model that is "
                f"supported is {nearest}; use BilevelSearchCV({nearest})."
            )
    return None


def unsupported(estimator: object, supported: list[type]) -> ValueError:
    """Return an error for a class, for a meta-estimator, or for any other model."""
    name = type(estimator).__name__
    if isinstance(estimator, type) and estimator in supported:
        return ValueError(f"estimator is a class; pass {estimator.__name__}().")
    params = estimator.get_params(False) if isinstance(estimator, BaseEstimator) else {}
    for parameter in _WRAPPED:
        model = inner = params.get(parameter)
        while isinstance(model, Pipeline):
            model = model[-1]
        if isinstance(model, tuple(supported)) or hasattr(model, "_model_spec"):
            search = f"BilevelSearchCV({type(inner).__name__}(...))"
            remedy = f"Put the search inside: {name}({parameter}={search})"
            if _SEARCHED & params.keys():
                remedy = f"It takes the place of the other search: {search}"
            return ValueError(
                f"estimator {name} wraps another model, and the search must tune that "
                f"one directly. {remedy}."
            )
    listed = ", ".join(kind.__name__ for kind in supported)
    return ValueError(
        f"estimator must be a penalised linear model or a kernel model ({listed}), "
        f"or a Pipeline that ends in one, but is {estimator!r}; use GridSearchCV for "
        "trees and other models."
    )
