"""The settings of a search, checked before any data is read."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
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
from skbilevel.tuning.model.adapter import ModelSpec, read_model
from skbilevel.tuning.model.pipeline import final_step
from skbilevel.tuning.model.scorers import choose_metric, is_multimetric, name_scorers
from skbilevel.tuning.objective.criteria import read_criterion
from skbilevel.tuning.outer.options import OuterOptions
from skbilevel.tuning.penalty import Penalty, read_penalty
from skbilevel.tuning.protocols import ErrorScore, Refit, Scoring
from skbilevel.tuning.sample_weight import SampleWeight, read_sample_weight

Tune: TypeAlias = str | Penalty | SampleWeight | Sequence[str | Penalty | SampleWeight]

# Beside a Penalty it adds the ratio, and alone it also stands for one penalty.
_WITH_RATIO = "elastic_net"
_NAMED_TUNES: dict[str, Callable[[], Penalty | SampleWeight]] = {
    "penalty": Penalty,
    "feature_penalty": lambda: Penalty("feature"),
    "term_penalty": lambda: Penalty("term"),
    _WITH_RATIO: Penalty,
    "sample_weight": SampleWeight,
}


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
    spec, options = read_tune(search.tune), _read_options(search)
    model = model.with_free_ratio() if spec.tunes_ratio else model
    if isinstance(search.cv, str) and search.cv != "loo":
        raise ValueError(
            "cv must be a number of folds, a splitter, a list of splits or 'loo'; "
            f"got {search.cv!r}."
        )
    _check_refit(search.scoring, search.refit)
    read_criterion(search.criterion, model.convex_loss(), 1, model.is_classifier)
    if not isinstance(search.verbose, bool):
        check_count("verbose", search.verbose, at_least=0, optional=False)
    return SearchSettings(model, spec, options, _read_error_score(search.error_score))


def read_tune(tune: Tune) -> TuneSpec:
    """Return what `tune` asks for."""
    given = list(tune) if isinstance(tune, list | tuple) else [tune]
    others = [i for i in given if not (isinstance(i, str) and i == _WITH_RATIO)]
    items = [
        item
        if isinstance(item, Penalty | SampleWeight)
        else choose("tune", item, _NAMED_TUNES)
        for item in others
    ]
    penalties = [item for item in items if isinstance(item, Penalty)]
    tunes_ratio = len(others) < len(given)
    if tunes_ratio and not penalties:
        penalties = [Penalty()]
    weights = [item for item in items if isinstance(item, SampleWeight)]
    if not given or len(penalties) > 1 or len(weights) > 1:
        raise ValueError(
            f"tune must hold a Penalty, a SampleWeight, or one of each; got {tune!r}."
        )
    return TuneSpec(
        read_penalty(penalties[0]) if penalties else None,
        read_sample_weight(weights[0]) if weights else None,
        tunes_ratio,
    )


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
