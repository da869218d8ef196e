"""Fills a scikit-learn estimator with coefficients that it did not fit itself."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from copy import copy, deepcopy
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Integral, Real

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, clone, is_classifier

from skbilevel.optim.arrays import Array
from skbilevel.tuning.model.adapter import ModelSpec, is_penalized_model
from skbilevel.tuning.model.pipeline import steps_of

# Under these settings every solver ends a fit to a few rows at once, and in silence.
_QUICK_TOL = 1e3
_ENOUGH_STEPS = 100


def init_fitted_state(
    estimator: BaseEstimator, model: ModelSpec, classes: Array | None, y: Array
) -> BaseEstimator:
    """Return a clone that is ready for `set_fitted_attributes`.

    It is fitted to a few made-up rows with targets like `y`. That lets it refuse bad
    settings, sets the private state that it predicts with, and gives each attribute
    the shape that this version of scikit-learn gives it.
    """
    template = clone(estimator)
    if is_penalized_model(template):
        return template
    for name in model.overrides.keys() & {"solver", "dual"}:
        setattr(template, name, model.overrides[name])
    if classes is None:  # on a constant target, the Lasso of scikit-learn 1.6 warns
        target = np.ones((2, *y.shape[1:])).cumsum(axis=0)
    else:
        target = np.repeat(classes, 2)
    # The penalty that is set may be replaced by the search, so it need not be valid.
    settings = {k: v for k, v in vars(template).items() if k != model.parameter}
    key = repr((settings, target.dtype, target.tolist()))
    made_up = _MadeUpFit(type(template), key, copy(template), model.parameter, target)
    vars(template).update(deepcopy(_fitted_state(made_up)))
    return template


@dataclass(frozen=True)
class _MadeUpFit:
    """A fit, which equals any other of the same class, settings and targets."""

    kind: type
    key: str
    estimator: BaseEstimator = field(compare=False)
    parameter: str = field(compare=False)
    target: Array = field(compare=False)


# The fit takes a millisecond, which is a tenth of a whole search on a small table.
@lru_cache(maxsize=32)
def _fitted_state(fit: _MadeUpFit) -> dict[str, object]:
    estimator, target = copy(fit.estimator), fit.target
    vars(estimator).update(_quick_settings(estimator))
    setattr(estimator, fit.parameter, _default(estimator, fit.parameter))
    unfitted = set(vars(estimator))
    estimator.fit(np.linspace(-1, 1, len(target))[:, None], target)
    return {k: v for k, v in vars(estimator).items() if k not in unfitted}


def _default(estimator: BaseEstimator, parameter: str) -> object:
    base = next(
        k for k in type(estimator).__mro__ if k.__module__.startswith("sklearn.")
    )
    return inspect.signature(base).parameters[parameter].default


def _quick_settings(estimator: BaseEstimator) -> dict[str, object]:
    """Replace valid settings that would make noise; invalid ones stay to be refused."""
    given = vars(estimator)
    quick: dict[str, object] = {}
    if isinstance(tol := given.get("tol"), Real) and float(tol) > 0:
        quick["tol"] = _QUICK_TOL
    if isinstance(max_iter := given.get("max_iter"), Integral) and int(max_iter) > 0:
        quick["max_iter"] = _ENOUGH_STEPS
    if isinstance(verbose := given.get("verbose"), Integral) and int(verbose) > 0:
        quick["verbose"] = 0
    if given.get("random_state", 0) is None:  # or NumPy's global state would move
        quick["random_state"] = 0
    if np.ndim(given.get("precompute")):  # a Gram matrix of the user's rows
        quick["precompute"] = False
    if isinstance(given.get("class_weight"), Mapping):
        quick["class_weight"] = None
    return quick


def set_fitted_attributes(
    estimator: BaseEstimator,
    slopes: Array,
    intercepts: Array,
    classes: Array | None,
    n_iter: int,
) -> None:
    """Give `estimator` the attributes that its own ``fit`` would."""
    estimator.n_features_in_ = slopes.shape[1]
    if is_penalized_model(estimator):
        is_flat = classes is None and len(slopes) == 1
        estimator.coef_ = slopes[0] if is_flat else slopes
        estimator.intercept_ = intercepts[0] if is_flat else intercepts
        estimator.n_iter_ = n_iter
        if classes is not None:
            estimator.classes_ = classes
        else:
            estimator.loss_ = estimator.loss
        return
    estimator.coef_ = slopes[0] if np.ndim(estimator.coef_) == 1 else slopes
    estimator.intercept_ = (
        intercepts if np.ndim(estimator.intercept_) else intercepts[0]
    )
    if isinstance(estimator.n_iter_, list):
        estimator.n_iter_ = [n_iter] * len(slopes)
    elif np.ndim(estimator.n_iter_):
        estimator.n_iter_ = np.full_like(estimator.n_iter_, n_iter)
    elif estimator.n_iter_ is not None:
        estimator.n_iter_ = n_iter
    if hasattr(estimator, "dual_gap_"):  # only a refit measures it
        estimator.dual_gap_ = estimator.dual_gap_ * np.nan
    if hasattr(estimator, "solver"):
        estimator.solver_ = "agd"


def on_margins(estimator: BaseEstimator) -> BaseEstimator:
    """Return the linear model that gives the same answers, from their margins."""
    model = copy(steps_of(estimator)[-1])
    n_outputs = len(np.atleast_2d(model.coef_))
    if n_outputs > 1 and not is_classifier(model):  # there may be thousands of targets
        model.coef_ = sparse.csr_array(sparse.identity(n_outputs, model.coef_.dtype))
    else:
        identity = np.eye(n_outputs, dtype=model.coef_.dtype)
        model.coef_ = identity if model.coef_.ndim == 2 else identity[0]
    model.intercept_, model.n_features_in_ = 0 * model.intercept_, n_outputs
    vars(model).pop("feature_names_in_", None)
    return model
