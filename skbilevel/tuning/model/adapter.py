"""The one place that reads a scikit-learn model's loss and scale."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, is_classifier
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import (
    ElasticNet,
    GammaRegressor,
    HuberRegressor,
    Lasso,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    RidgeClassifier,
    TweedieRegressor,
)
from sklearn.svm import SVC, SVR, LinearSVC, LinearSVR

from skbilevel.linear.losses import ConvexLoss, SquaredLoss, log_loss_for
from skbilevel.linear.parametric import OPEN_LOSSES, Estimate, ParametricLoss
from skbilevel.linear.pointwise import (
    Loss,
    SquaredEpsilonLoss,
    SquaredHingeLoss,
    SummedLoss,
    TweedieLoss,
)
from skbilevel.optim.arrays import Array
from skbilevel.optim.settings import check_flag, check_number, choose
from skbilevel.tuning.model.kernels import KernelSpec, read_kernel
from skbilevel.tuning.model.refusals import unsupported, with_nearest
from skbilevel.tuning.model.scale import AveragedLossScale, LossScale
from skbilevel.tuning.protocols import ClassWeight

T = TypeVar("T")

# The solvers of scikit-learn that cannot fit an elastic net.
_L2_SOLVERS = ("lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag")


@dataclass(frozen=True)
class ModelSpec:
    """What an estimator minimises."""

    #: As `PenalizedClassifier` and `PenalizedRegressor` take it.
    loss: str | Loss
    is_classifier: bool
    fit_intercept: bool
    class_weight: ClassWeight = None
    #: The estimator's name for the penalty ("alpha", or "C" for its inverse), and
    #: the value that it has there.
    parameter: str = "alpha"
    setting: ArrayLike = 1.0
    #: The intercept's penalty, as a share of the features' one penalty.
    intercept_share: float = 0.0
    #: Makes the scale of the loss from the total weight.
    scale: type[LossScale] = LossScale
    #: Whether class_weight="balanced" goes by the rows' weights, not their number.
    balances_weights: bool = True
    is_multi_output: bool = False
    #: Whether an array for `parameter` has one entry per feature, or per target.
    is_per_feature: bool = False
    #: The setting that limits it to two classes, if one does.
    binary_only: str = ""
    #: The share of the penalty that is L1, or None if the search is to find it.
    l1_ratio: float | None = 0.0
    positive: bool = False
    #: What it must be set to if it is to take any l1_ratio; None if it never can.
    ratio_settings: Mapping[str, object] | None = None
    #: The settings that must change if it is to fit the result by itself.
    overrides: Mapping[str, object] = field(default_factory=dict)
    #: Its kernel, or that of a ``Nystroem`` step whose length scales are tuned.
    kernel: KernelSpec | None = None
    #: That of a ``HuberRegressor``, and whether the search must keep it.
    epsilon: float | None = None
    holds_epsilon: bool = False
    #: What the training rows said of a loss whose name left its parameter open.
    estimate: Estimate | None = None

    def __post_init__(self) -> None:
        check_flag("fit_intercept", self.fit_intercept)
        check_flag("positive", self.positive)
        check_number("l1_ratio", self.l1_ratio, zero=True, at_most=1)

    @property
    def is_smooth(self) -> bool:
        """Whether it has neither an L1 penalty nor a constraint."""
        return self.l1_ratio == 0 and not self.positive

    @property
    def open_loss(self) -> type[ParametricLoss] | None:
        """The class of the loss, if its parameter has yet to be found."""
        is_named = isinstance(self.loss, str) and not self.is_classifier
        return OPEN_LOSSES.get(str(self.loss)) if is_named else None

    @property
    def has_exact_leave_one_out(self) -> bool:
        """Whether it is a ridge regression, on the columns or with an exact kernel."""
        if self.kernel is not None:
            return not self.kernel.is_svm and self.kernel.nystroem is None
        return self.is_smooth and self.convex_loss().is_quadratic

    def with_free_ratio(self) -> ModelSpec:
        """Return the model whose l1_ratio is tuned, which liblinear could not fit."""
        model = replace(self, l1_ratio=None, overrides=self.ratio_settings or {})
        return replace(model, intercept_share=0.0, binary_only="")

    @property
    def is_balanced(self) -> bool:
        """Whether it gives all classes the same total weight."""
        return isinstance(self.class_weight, str)

    @property
    def has_uneven_penalty(self) -> bool:
        """Whether the penalty that is set is an array of several different values."""
        return np.ndim(self.setting) == 1 and len(np.unique(self.setting)) > 1

    def convex_loss(self, n_classes: int = 0) -> ConvexLoss:
        """Return the loss of one row. An open parameter is 1."""
        if self.estimate is not None and self.loss == self.estimate.loss:
            return self.estimate.convex_loss
        if isinstance(self.loss, Loss):
            return SummedLoss(self.loss)
        options: dict[str, Callable[[], ConvexLoss]] = {"squared_error": SquaredLoss}
        if self.is_classifier:
            options["log_loss"] = lambda: log_loss_for(n_classes)
            options["squared_hinge"] = lambda: SummedLoss(SquaredHingeLoss())
        else:
            options["poisson"] = lambda: SummedLoss(TweedieLoss(1))
            options["gamma"] = lambda: SummedLoss(TweedieLoss(2))
            options |= {k: partial(SummedLoss, v(1.0)) for k, v in OPEN_LOSSES.items()}
        return choose("loss", self.loss, options)

    def params(self, penalty: Array | float) -> dict[str, Array | float]:
        """Return the setting that gives the estimator a penalty in its own scale."""
        return {self.parameter: 1 / penalty if self.parameter == "C" else penalty}

    def own_penalty(self, size: int) -> Array:
        """Return the penalty that is set, in its own scale: one, or `size` of them."""
        try:
            value = np.asarray(self.setting, dtype=np.float64)
            with np.errstate(divide="ignore"):
                value = np.atleast_1d(1 / value if self.parameter == "C" else value)
            is_valid = (np.isfinite(value) & (value >= 0)).all()
            if is_valid and value.shape in {(1,), (size,)}:
                return value
        except (TypeError, ValueError):
            pass
        each = "features" if self.is_per_feature else "targets"
        raise ValueError(
            f"{self.parameter} must be a number that gives a finite, non-negative "
            f"penalty, or one for each of the {size} {each}; got {self.setting!r}."
        )


def open_loss_error(model: ModelSpec, what: str) -> ValueError:
    """Return the error for something that needs the loss's parameter to hold."""
    name = getattr(model.open_loss, "__name__", "")
    return ValueError(
        f"{what} while the parameter of the loss {model.loss!r} is open. Give it a "
        f"value, as in PenalizedRegressor({name}(2.0))."
    )


def _refuse(cause: str, remedy: str) -> ValueError:
    return ValueError(f"estimator has {cause}; {remedy}.")


def _model(estimator: BaseEstimator, loss: str | Loss, parameter: str) -> ModelSpec:
    return ModelSpec(
        loss,
        is_classifier(estimator),
        estimator.fit_intercept,
        getattr(estimator, "class_weight", None),
        parameter,
        getattr(estimator, parameter),
    )


def _setting(estimator: BaseEstimator, name: str, default: T) -> T:
    """Return a parameter that some versions of scikit-learn lack, or deprecate."""
    value = getattr(estimator, name, default)
    return default if isinstance(value, str) and value == "deprecated" else value


def _liblinear(
    estimator: BaseEstimator,
    loss: str | Loss,
    binary_only: str = "",
    parameter: str = "C",
    l1_ratio: float = 0.0,
) -> ModelSpec:
    """Describe a model of liblinear's, which penalises the intercept."""
    scaling = _setting(estimator, "intercept_scaling", 1.0)
    check_number("intercept_scaling", scaling, optional=False)
    share = scaling ** (l1_ratio - 2.0) if estimator.fit_intercept else 0.0
    model = replace(_model(estimator, loss, parameter), l1_ratio=l1_ratio)
    return replace(model, intercept_share=share, binary_only=binary_only)


def _read_ridge(estimator: BaseEstimator) -> ModelSpec:
    model = _model(estimator, "squared_error", "alpha")
    return replace(
        model,
        is_multi_output=not model.is_classifier,
        balances_weights=False,
        positive=estimator.positive,
    )


def _read_elastic_net(estimator: BaseEstimator) -> ModelSpec:
    return replace(
        _model(estimator, "squared_error", "alpha"),
        scale=AveragedLossScale,
        is_multi_output=True,
        l1_ratio=read_ratio(estimator.l1_ratio),
        positive=estimator.positive,
        ratio_settings=None if isinstance(estimator, Lasso) else {},
    )


def read_ratio(l1_ratio: float) -> float:
    """Return a valid l1_ratio."""
    check_number("l1_ratio", l1_ratio, zero=True, at_most=1, optional=False)
    return float(l1_ratio)


def _with_ratio(model: ModelSpec, ratio: float, own: str, other: str) -> ModelSpec:
    """Add an l1_ratio, and the `other` solver for L1 if its `own` cannot fit that."""
    settings = {"solver": other} if own in _L2_SOLVERS else {}
    overrides = settings if ratio else {}
    return replace(model, l1_ratio=ratio, ratio_settings=settings, overrides=overrides)


def _logistic_parameter(estimator: BaseEstimator) -> str:
    """Name the penalty. From scikit-learn 1.10 it is alpha, unless C is set."""
    if not hasattr(estimator, "alpha"):
        return "C"
    if _setting(estimator, "C", None) is None:
        return "alpha"
    if estimator.alpha != 1:
        raise _refuse("both alpha and C set", "set alpha alone, which is 1 / C")
    return "C"


def _read_logistic(estimator: BaseEstimator) -> ModelSpec:
    # From scikit-learn 1.8, l1_ratio takes over from penalty.
    penalty = getattr(estimator, "penalty", "deprecated")
    if penalty is None:
        raise _refuse("penalty=None", "remove that, and set a large C if need be")
    given = estimator.l1_ratio if penalty == "elasticnet" else estimator.l1_ratio or 0
    ratio = read_ratio({"l1": 1, "l2": 0}.get(penalty, given))
    multi_class = _setting(estimator, "multi_class", "auto")
    if multi_class != "auto":
        raise _refuse(
            f"multi_class={multi_class!r}",
            "leave it at its default, and wrap the search in OneVsRestClassifier for "
            "one model per class",
        )
    parameter = _logistic_parameter(estimator)
    model = _model(estimator, "log_loss", parameter)
    model = _with_ratio(model, ratio, estimator.solver, "saga")
    settings = dict(model.ratio_settings or {})
    if _setting(estimator, "dual", False):  # only liblinear has a dual form
        settings["dual"] = False
    if estimator.solver == "liblinear" and ratio in (0, 1):
        model = _liblinear(
            estimator, "log_loss", "solver='liblinear'", parameter, ratio
        )
    if penalty in ("l1", "l2"):
        settings["penalty"] = "elasticnet"
    return replace(model, ratio_settings=settings)


def _read_svc(estimator: BaseEstimator) -> ModelSpec:
    if estimator.loss != "squared_hinge" or estimator.multi_class != "ovr":
        raise _refuse(
            "the plain hinge loss, which is not smooth",
            "use loss='squared_hinge' and multi_class='ovr', or SVC(kernel='linear')",
        )
    # With several classes, liblinear weighs a class in its own model alone.
    binary_only = "" if estimator.class_weight is None else "LinearSVC's class_weight"
    ratio = float(estimator.penalty == "l1")
    return _liblinear(estimator, "squared_hinge", binary_only, l1_ratio=ratio)


def _read_svr(estimator: BaseEstimator) -> ModelSpec:
    if estimator.loss != "squared_epsilon_insensitive":
        raise _refuse(
            f"loss={estimator.loss!r}, which is not smooth",
            "use loss='squared_epsilon_insensitive', or SVR(kernel='linear')",
        )
    return _liblinear(estimator, SquaredEpsilonLoss(estimator.epsilon))


def _glm(estimator: BaseEstimator, loss: str | Loss) -> ModelSpec:
    model = replace(_model(estimator, loss, "alpha"), scale=AveragedLossScale)
    if not hasattr(estimator, "l1_ratio"):  # before scikit-learn 1.10
        return model
    return _with_ratio(model, read_ratio(estimator.l1_ratio), estimator.solver, "auto")


def _read_tweedie(estimator: BaseEstimator) -> ModelSpec:
    power, link = estimator.power, estimator.link
    if power == 0 and link != "log":
        return _glm(estimator, "squared_error")
    if 1 <= power <= 2 and link != "identity":
        return _glm(estimator, TweedieLoss(power))
    raise _refuse(
        f"power={power} with link={link!r}, whose loss is not convex",
        "use power=0 with the identity link, or a power from 1 to 2 with the log link",
    )


def _read_huber(estimator: BaseEstimator) -> ModelSpec:
    return replace(_model(estimator, "huber", "alpha"), epsilon=estimator.epsilon)


def _read_libsvm(estimator: BaseEstimator) -> ModelSpec:
    # libsvm fits it, so the loss only says how the target is encoded.
    return ModelSpec(
        "squared_error",
        is_classifier(estimator),
        False,
        estimator.class_weight if is_classifier(estimator) else None,
        "C",
        estimator.C,
        balances_weights=False,
        kernel=read_kernel(estimator, is_svm=True),
    )


def _read_kernel_ridge(estimator: BaseEstimator) -> ModelSpec:
    model = ModelSpec("squared_error", False, False, setting=estimator.alpha)
    return replace(model, is_multi_output=True, kernel=read_kernel(estimator))


_READERS: dict[type, Callable[[BaseEstimator], ModelSpec]] = {
    Ridge: _read_ridge,
    RidgeClassifier: _read_ridge,
    Lasso: _read_elastic_net,
    ElasticNet: _read_elastic_net,
    LogisticRegression: _read_logistic,
    PoissonRegressor: lambda estimator: _glm(estimator, "poisson"),
    GammaRegressor: lambda estimator: _glm(estimator, "gamma"),
    TweedieRegressor: _read_tweedie,
    HuberRegressor: _read_huber,
    LinearSVC: _read_svc,
    LinearSVR: _read_svr,
    SVC: _read_libsvm,
    SVR: _read_libsvm,
    KernelRidge: _read_kernel_ridge,
}


def is_penalized_model(estimator: BaseEstimator) -> bool:
    """Tell whether `estimator` is one of this package's, which describe themselves."""
    return hasattr(estimator, "_model_spec")


def read_model(estimator: BaseEstimator) -> ModelSpec:
    """Describe `estimator`, or refuse it."""
    for kind in type(estimator).__mro__:
        is_ours = "_model_spec" in vars(kind)
        if not (is_ours or kind in _READERS):
            continue
        if type(estimator).fit is not kind.fit:  # type: ignore[attr-defined]
            raise with_nearest(estimator) or ValueError(
                f"estimator {type(estimator).__name__} has a fit of its own, so what "
                f"it minimises is not known; pass a plain {kind.__name__}."
            )
        model: ModelSpec = (
            estimator._model_spec() if is_ours else _READERS[kind](estimator)
        )
        return model
    raise with_nearest(estimator) or unsupported(estimator, list(_READERS))
