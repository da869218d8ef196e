"""The combinations of settings that a plan refuses, and those that it warns of."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Integral

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import get_tags

from skbilevel.optim.backends.aid import AID
from skbilevel.optim.backends.base import Backend
from skbilevel.optim.backends.f2ba import F2BA
from skbilevel.optim.settings import check_count
from skbilevel.tuning.data.dataset import FitArguments
from skbilevel.tuning.data.forward import last_credible
from skbilevel.tuning.hyperparameters.spec import PenaltySpec, WeightSpec
from skbilevel.tuning.model.adapter import open_loss_error
from skbilevel.tuning.model.pipeline import is_sampler, steps_of
from skbilevel.tuning.setup import Setup

# At 1, the threshold of a HuberRegressor is zero.
_LEAST_EPSILON = 1.01


def check_combination(arguments: FitArguments, backend: Backend) -> None:
    """Refuse settings, each valid by itself, that cannot work together."""
    model, penalty = arguments.model, arguments.spec.penalty
    if not model.is_smooth:
        _check_sparse_backend(backend)
    if isinstance(arguments.search.cv, str):
        _check_loo(arguments, backend)
    if model.open_loss is not None:
        _check_open_loss(arguments)
    _check_weights(arguments)
    if (
        penalty is not None
        and penalty.kind == "target"
        and (
            model.is_per_feature
            or model.ratio_settings is not None  # an elastic net takes one alpha
            or not (model.is_multi_output and model.is_smooth)
            or penalty.unpenalized is not None
        )
    ):
        raise ValueError(
            "A penalty for each target needs a plain Ridge, and no unpenalized "
            "columns; otherwise wrap the search in MultiOutputRegressor."
        )


def _check_open_loss(arguments: FitArguments) -> None:
    model, spec = arguments.model, arguments.spec
    if spec.weight is not None or spec.length_scale is not None:
        raise open_loss_error(model, "Sample weights and length scales cannot be tuned")
    if isinstance(arguments.search.cv, str) and not model.holds_epsilon:
        raise open_loss_error(model, "cv='loo' cannot be used")
    if model.holds_epsilon and not (model.epsilon or 0) >= _LEAST_EPSILON:
        raise ValueError(
            f"estimator has epsilon={model.epsilon!r}, at which its loss is hardly "
            f"smooth; make it {_LEAST_EPSILON} or more, or tune it by tune='penalty'."
        )


def _check_sparse_backend(backend: Backend) -> None:
    if not isinstance(backend, AID | F2BA):
        raise ValueError(
            f"backend={type(backend).__name__} takes plain gradient steps, which "
            "cannot follow an L1 penalty or positive=True; use 'aid' or 'f2ba'."
        )
    solvers = backend.inner, getattr(backend, "penalized", None)
    if any(solver and solver.n_steps for solver in solvers):
        raise ValueError(
            "A fixed number of inner steps cannot find the support of an L1 penalty or "
            "of positive=True; leave n_steps and step out of the backend's AGD."
        )


def _check_loo(arguments: FitArguments, backend: Backend) -> None:
    model, steps = arguments.model, steps_of(arguments.search.estimator)[:-1]
    if arguments.spec.weight is not None or not model.is_smooth:
        raise ValueError(
            "cv='loo' tunes only L2 penalties, with no L1 part, positive=True or "
            "tuned weights; use folds, as in cv=5, or cv=LeaveOneOut() for a fit to "
            "each row."
        )
    if not (isinstance(backend, AID) or model.has_exact_leave_one_out):
        raise ValueError(
            "cv='loo' factorises the Hessian and differentiates through it, so it "
            f"cannot take backend={type(backend).__name__}; use 'aid', or folds."
        )
    if arguments.validation is None and any(map(is_sampler, steps)):
        raise ValueError(
            "cv='loo' fits the steps once, so a sampler would leave copies of a row in "
            "the model that is to predict it; use folds, as in cv=5."
        )


def _check_weights(arguments: FitArguments) -> None:
    model, spec = arguments.model, arguments.spec
    by = None if spec.weight is None else spec.weight.by
    if spec.weight is not None and not model.is_smooth:
        raise ValueError(
            "Sample weights can be tuned only under a plain L2 penalty, since their "
            "search needs smooth fits. Tune them with such a model, "
            "and pass its sample_weight_ to this search's fit."
        )
    if (by == "source") != (arguments.sources is not None):
        raise ValueError(
            "SampleWeight(by='source') and fit(..., sources=...) go together; "
            "pass both or neither."
        )
    if spec.weight and spec.weight.include_trusted and arguments.validation is None:
        raise ValueError("include_trusted needs X_val and y_val; pass those to fit.")
    if spec.weight and by is None and not spec.weight.include_trusted:
        raise ValueError(
            "SampleWeight(by=None) tunes how much all the rows of X count beside "
            "trusted ones; set include_trusted=True, and pass X_val and y_val to fit."
        )
    if spec.weight and by == "recency" and spec.weight.include_trusted:
        raise ValueError(
            "include_trusted cannot go with SampleWeight('recency'), since X_val has "
            "no times; append those rows to X instead."
        )
    cv = arguments.search.cv
    if spec.weight and spec.weight.include_trusted and isinstance(cv, Integral):
        check_count("cv", cv, at_least=2)
    if by == "class" and not model.is_classifier:
        raise ValueError("SampleWeight(by='class') needs a classifier; use by='row'.")
    if by == "class" and model.is_balanced:
        raise ValueError(
            "class_weight='balanced' undoes SampleWeight(by='class'); remove one."
        )


def warn_of_prior(spec: PenaltySpec, setup: Setup) -> Iterator[str]:
    """Name a prior on the penalties that is not used as it was asked for."""
    model = setup.training.model
    if model.has_uneven_penalty and setup.groups.factors is None:
        if model.is_per_feature:
            yield (
                "The ratios in the estimator's alpha have no effect, since it does not "
                "have one entry for each column of every split. Make it a number, and "
                "name columns in Penalty(by=..., unpenalized=...)."
            )
        elif not setup.groups.is_by_target:
            yield (
                "The ratios in the estimator's alpha have no effect, since the targets "
                "share their penalty. Make it a number; for Ridge, "
                "tune=Penalty('target') gives each target its own."
            )
    if len(setup.groups.names) == 1:
        if spec.shrinkage:
            yield (
                f"Penalty's shrinkage={spec.shrinkage:g} has no effect, since there is "
                "only one penalty to tune; leave it out, or give groups in by."
            )
    elif spec.kind == "term" and not setup.training.model.is_smooth:
        yield (
            "'term_penalty' cannot start from the marginal likelihood under an L1 "
            "penalty or positive=True. It ties the terms' penalties to each other "
            "instead, as for any groups, which is slower. To avoid that, end the "
            "pipeline with a plain L2 model, which also drops useless terms."
        )


def warn_of_weights(spec: WeightSpec, setup: Setup) -> Iterator[str]:
    """Name the weights' idle settings, and folds that would mislead them."""
    if spec.max_noise is not None and spec.by != "row":
        yield "max_noise has no effect unless each row has a weight; leave it out."
    if spec.shrinkage and spec.by in (None, "recency"):
        yield (
            f"SampleWeight's shrinkage={spec.shrinkage:g} has no effect, since "
            f"by={spec.by!r} tunes only one variable; leave it out."
        )
    if spec.by == "recency":
        yield from _warn_of_times(setup)


def _warn_of_times(setup: Setup) -> Iterator[str]:
    times, spans, leaks = setup.dataset.times, [], []
    for fold in setup.folds:
        trained = times[fold.train_index]
        spans.append(np.ptp(trained))
        if not setup.dataset.has_validation:
            tested = times[fold.test_index]
            leaks += [fold.number] if trained.max() > tested.min() else []
    weights = setup.dataset.weights
    (far,) = np.nonzero((times > last_credible(times, weights)) & (weights > 0))
    if len(far):
        yield (
            f"The times of the rows {far[:5].tolist()}{' and more' * (len(far) > 5)} "
            "lie far beyond all the others, so they would take all the weight. They "
            "count as the newest of the other times instead. Correct any mistyped date."
        )
    if leaks:
        yield (
            f"Split {leaks[0]} of cv trains on the future of its held-out rows, so it "
            "cannot tell how fast old rows lose their worth. Leave cv out, or make it "
            "a number, for folds that go forward in time."
        )
    if not any(spans):
        yield (
            "SampleWeight('recency') has no effect, since no split trains on rows of "
            "two different times; give finer times, or more of them."
        )


def warn_of_splits(arguments: FitArguments, setup: Setup) -> Iterator[str]:
    """Name what the splits leave out. A splitter warns of unused groups by itself."""
    search, dataset, cv = arguments.search, setup.dataset, arguments.search.cv
    weight, is_count = arguments.spec.weight, isinstance(cv, Integral | None)
    if weight is not None and weight.include_trusted:
        if not is_count:
            yield (
                "cv has no effect with include_trusted, unless it is the number of "
                "folds among the trusted rows. For folds of your own, append those "
                "rows to X as a source, and hold out that source alone."
            )
    elif dataset.has_validation and cv is not None:
        yield "cv has no effect, since X_val and y_val replace it; leave it out."
    if arguments.times is not None and not arguments.spec.tunes_recency:
        yield "times has no effect without SampleWeight('recency'); leave it out."
    if arguments.metadata.split.get("groups") is not None:
        if dataset.has_validation:
            yield "groups has no effect, since X_val replaces cv; leave it out."
        elif dataset.is_leave_one_out:
            yield (
                "groups has no effect, since leave-one-out holds out single rows. To "
                "hold out whole groups, use cv=GroupKFold() or cv=LeaveOneGroupOut()."
            )
        elif arguments.spec.tunes_recency and is_count:
            yield "groups has no effect, since the folds go by time; leave it out."
        elif hasattr(cv, "__iter__") and not hasattr(cv, "split"):
            yield "groups has no effect, since cv lists the splits; leave it out."
    if search.n_jobs not in (None, 1) and not setup.training.rows.design.is_local:
        yield "n_jobs has no effect, since Dask shares out the work; leave it out."
    if dataset.is_leave_one_out and (step := _target_reader(search.estimator)):
        yield (
            f"cv='loo' fits {step} once, with the targets of all the rows, so the "
            "scores are optimistic and the penalty may be too weak. Folds, as in cv=5, "
            "refit it each time."
        )


def _target_reader(estimator: BaseEstimator) -> str | None:
    """Name the first transformer that reads y, however deep it is."""
    steps = steps_of(estimator)[:-1]
    nested = [v for step in steps for v in getattr(step, "get_params", dict)().values()]
    for step in [*steps, *nested]:
        # SelectKBest and its like can do without y, so their tags do not ask for it.
        if isinstance(step, BaseEstimator) and (
            get_tags(step).target_tags.required or hasattr(step, "score_func")
        ):
            return type(step).__name__
    return None
