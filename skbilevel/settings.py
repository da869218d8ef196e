"""The settings of a search, checked before any data is read."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import NamedTuple, TypeAlias

from sklearn.base import BaseEstimator

from skbilevel.optim.methods import get_backend, get_escape, get_optimizer
from skbilevel.optim.settings import (
    check_count,
    check_flag,
    check_number,
    choose,
    make_rng,
)
from skbilevel.tuning.hyperparameters.spec import TuneSpec
from skbilevel.tuning.length_scale import LengthScale, read_length_scale
from skbilevel.tuning.model.adapter import ModelSpec, open_loss_error, read_model
from skbilevel.tuning.model.kernels import find_nystroem, read_kernel
from skbilevel.tuning.model.pipeline import final_step
from skbilevel.tuning.model.scorers import choose_metric, is_multimetric, name_scorers
from skbilevel.tuning.objective.criteria import read_criterion
from skbilevel.tuning.outer.options import OuterOptions
from skbilevel.tuning.penalty import Penalty, read_penalty
from skbilevel.tuning.protocols import ErrorScore, Refit, Scoring
from skbilevel.tuning.sample_weight import SampleWeight, read_sample_weight

_Part: TypeAlias = Penalty | SampleWeight | LengthScale
Tune: TypeAlias = str | _Part | Sequence[str | _Part]

_WITH_RATIO = "elastic_net"
_NAMED_TUNES: dict[str, Callable[[], list[_Part]]] = {
    "penalty": lambda: [Penalty()],
    "feature_penalty": lambda: [Penalty("feature")],
    "term_penalty": lambda: [Penalty("term")],
    _WITH_RATIO: list,
    "sample_weight": lambda: [SampleWeight()],
    "length_scale": lambda: [LengthScale()],
    "feature_length_scale": lambda: [LengthScale("feature")],
}
# Unless a Penalty is given beside them, these also stand for one penalty.
_WITH_PENALTY = {_WITH_RATIO, "length_scale", "feature_length_scale"}


class SearchSettings(NamedTuple):
    """What the parameters of a search come to."""

    model: ModelSpec
    spec: TuneSpec
    options: OuterOptions
    #: The score of a fit or a scorer that fails, unless that raises.
    error_score: float


def read_settings(search: BaseEstimator) -> SearchSettings:
    """Check the parameters of a `BilevelSearchCV`."""
    model = read_model(final_step(search.estimator)[1])
    spec, options = read_tune(search.tune, model), _read_options(search)
    if spec.length_scale is not None:
        model = _with_length_scale(model, search.estimator)
    model = model.with_free_ratio() if spec.tunes_ratio else model
    if model.epsilon is not None and not spec.tunes_epsilon:
        model = replace(model, holds_epsilon=True)
    if isinstance(search.cv, str) and search.cv != "loo":
        raise ValueError(
            "cv must be a number of folds, a splitter, a list of splits or 'loo'; "
            f"got {search.cv!r}."
        )
    _check_refit(search.scoring, search.refit)
    if model.kernel is None or model.kernel.nystroem is not None:
        read_criterion(search.criterion, model.convex_loss(), 1, model.is_classifier)
    if model.open_loss is not None and search.criterion in ("deviance", "robust"):
        raise open_loss_error(
            model, f"criterion={search.criterion!r} has no fixed units"
        )
    if not isinstance(search.verbose, bool):
        check_count("verbose", search.verbose, at_least=0, optional=False)
    return SearchSettings(model, spec, options, _read_error_score(search.error_score))


def read_tune(tune: Tune, model: ModelSpec) -> TuneSpec:
    """Return what `tune` asks for. A name asks for the model's whole usual grid."""
    kernel = model.kernel
    given = list(tune) if isinstance(tune, list | tuple) else [tune]
    if any(isinstance(item, Mapping) for item in given):
        raise ValueError(
            f"tune={tune!r} is a grid, but the search needs none: it finds the values "
            "by itself. Leave tune out, or limit the range by Penalty(bounds=...)."
        )
    items = [
        part
        for item in given
        for part in (
            [item] if isinstance(item, _Part) else choose("tune", item, _NAMED_TUNES)
        )
    ]
    names = {item for item in given if isinstance(item, str)}
    penalties = [item for item in items if isinstance(item, Penalty)]
    weights = [item for item in items if isinstance(item, SampleWeight)]
    scales = [item for item in items if isinstance(item, LengthScale)]
    if names & _WITH_PENALTY and not penalties:
        penalties = [Penalty()]
    if names and kernel is not None and kernel.function.has_scale and not scales:
        scales = [LengthScale()]
    if not given or max(len(penalties), len(weights), len(scales)) > 1:
        raise ValueError(
            "tune must hold a Penalty, a SampleWeight or a LengthScale, or at most one "
            f"of each; got {tune!r}."
        )
    return TuneSpec(
        read_penalty(penalties[0]) if penalties else None,
        read_sample_weight(weights[0]) if weights else None,
        _WITH_RATIO in names,
        read_length_scale(scales[0]) if scales else None,
        bool(names) and (kernel or model).epsilon is not None,
    )


def _with_length_scale(model: ModelSpec, estimator: BaseEstimator) -> ModelSpec:
    """Return the model with the kernel whose length scales are to be tuned."""
    if (kernel := model.kernel) is None:
        prefix, step = find_nystroem(estimator)
        kernel = replace(read_kernel(step), nystroem=prefix)
    if not kernel.function.has_scale:
        raise ValueError(
            "tune asks for length scales, but the kernel is linear and has none; set "
            "kernel='rbf', or use tune='feature_penalty' with a linear model."
        )
    return replace(model, kernel=kernel)


def _check_refit(scoring: Scoring, refit: Refit) -> None:
    if is_multimetric(scoring):
        choose_metric(name_scorers(scoring), refit, is_multi=True)
    elif not (callable(refit) or isinstance(refit, str)):
        check_flag("refit", refit)


def _read_error_score(error_score: ErrorScore) -> float:
    if isinstance(error_score, Real):
        return float(error_score)
    if not (isinstance(error_score, str) and error_score == "raise"):
        raise ValueError(
            f"error_score must be 'raise' or a number; got {error_score!r}."
        )
    return math.nan


def _read_options(search: BaseEstimator) -> OuterOptions:
    check_count("max_iter", search.max_iter, at_least=0)
    check_number("tol", search.tol, zero=True, optional=False)
    backend, rng = get_backend(search.backend), make_rng(search.random_state)
    is_auto = isinstance(search.optimizer, str) and search.optimizer == "auto"
    optimizer = None if is_auto else get_optimizer(search.optimizer, backend)
    escape = get_escape(search.escape)
    return OuterOptions(backend, optimizer, escape, search.max_iter, search.tol, rng)
