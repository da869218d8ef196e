"""Reads the kernel of a scikit-learn estimator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

from sklearn.base import BaseEstimator
from sklearn.kernel_approximation import Nystroem

from skbilevel.kernel.functions import RBF, Kernel, Laplacian, Linear, Polynomial
from skbilevel.tuning.model.pipeline import named_steps


@dataclass(frozen=True)
class KernelSpec:
    """A kernel, with the estimator's own settings for what may not be tuned."""

    function: Kernel
    #: A number, "scale", or else one over the number of columns.
    gamma: float | str | None
    #: Whether libsvm fits the model, and the width of a regression's tube.
    is_svm: bool = False
    epsilon: float | None = None
    #: The most steps of libsvm, if the estimator limits them.
    max_iter: int | None = None
    #: The prefix of the parameters of a ``Nystroem`` step, if the kernel is its.
    nystroem: str | None = None


def read_kernel(estimator: BaseEstimator, is_svm: bool = False) -> KernelSpec:
    """Describe the kernel of an SVC, an SVR, a KernelRidge or a Nystroem."""
    # Nystroem leaves its settings as None, or takes them in a dict.
    own = {k: v for k, v in vars(estimator).items() if v is not None}
    if isinstance(estimator, Nystroem):
        own = (estimator.kernel_params or {}) | own
    name, degree, coef0 = estimator.kernel, own.get("degree", 3), own.get("coef0", 1)
    kernels: dict[str, Callable[[], Kernel]] = {"rbf": RBF, "linear": Linear}
    kernels["poly"] = lambda: _polynomial(degree, coef0)
    if not is_svm:
        kernels |= {"polynomial": kernels["poly"], "laplacian": Laplacian}
    if not (isinstance(name, str) and name in kernels):
        raise ValueError(
            f"{type(estimator).__name__} has kernel={name!r}, but the search must "
            "compute and differentiate the kernel itself. Pass the columns as X, with "
            f"a kernel of {list(kernels)}, or use GridSearchCV."
        )
    epsilon = own["epsilon"] if is_svm and "epsilon" in estimator.get_params() else None
    max_iter = None if own.get("max_iter", -1) == -1 else own["max_iter"]
    return KernelSpec(kernels[name](), own.get("gamma"), is_svm, epsilon, max_iter)


def _polynomial(degree: object, coef0: object) -> Polynomial:
    if isinstance(degree, Real) and isinstance(coef0, Real):
        power, constant = float(degree), float(coef0)
        if power.is_integer() and power >= 1 and constant >= 0:
            return Polynomial(int(power), constant)
    raise ValueError(
        f"A polynomial kernel with degree={degree!r} and coef0={coef0!r} may give a "
        "problem that is not convex; use a whole degree from 1, and a coef0 from 0."
    )


def find_nystroem(estimator: BaseEstimator) -> tuple[str, BaseEstimator]:
    """Return the ``Nystroem`` step before a linear model, with its prefix."""
    *_, (prefix, step), _ = [("", estimator), *named_steps(estimator).items()]
    if type(step) is not Nystroem:
        raise ValueError(
            "tune asks for length scales, which need a kernel. Make estimator an SVC, "
            "an SVR or a KernelRidge, or put a Nystroem just before its linear model; "
            "or tune='feature_penalty' for a linear model's columns."
        )
    return prefix, step
