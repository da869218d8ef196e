"""The settings of a search, checked before any data is read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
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
from skbilevel.tuning.objective.criteria import read_criterion
from skbilevel.tuning.penalty import Penalty, read_penalty
from skbilevel.tuning.protocols import Refit, Scoring
from skbilevel.tuning.reporting.scoring import is_multimetric, name_scorers
from skbilevel.tuning.sample_weight import SampleWeight, read_sample_weight
from skbilevel.tuning.stages.outer import OuterOptions

Tune: TypeAlias = str | Penalty | SampleWeight | Sequence[str | Penalty | SampleWeight]

_NAMED_TUNES: dict[str, Callable[[], Penalty | SampleWeight]] = {
    "penalty": Penalty,
    "feature_penalty": lambda: Penalty("feature"),
    "sample_weight": SampleWeight,
}


class SearchSettings(NamedTuple):
    """What the parameters of a search come to."""

    model: ModelSpec
    spec: TuneSpec
    options: OuterOptions
    #: The name of the score that picks the best point, if one does.
    metric: str | None


def read_settings(search: BaseEstimator) -> SearchSettings:
    """Check the parameters of a `BilevelSearchCV`."""
    model = read_model(final_step(search.estimator)[1])
    spec, options = read_tune(search.tune), _read_options(search)
    metric = read_metric(search.scoring, search.refit)
    read_criterion(search.criterion, model.convex_loss(), 1, model.is_classifier)
    if not isinstance(search.verbose, bool):
        check_count("verbose", search.verbose, at_least=0, optional=False)
    return SearchSettings(model, spec, options, metric)


def read_tune(tune: Tune) -> TuneSpec:
    """Return what `tune` asks for."""
    items = [
        item
        if isinstance(item, Penalty | SampleWeight)
        else choose("tune", item, _NAMED_TUNES)
        for item in (tune if isinstance(tune, list | tuple) else [tune])
    ]
    penalties = [item for item in items if isinstance(item, Penalty)]
    weights = [item for item in items if isinstance(item, SampleWeight)]
    if not items or len(penalties) > 1 or len(weights) > 1:
        raise ValueError(
            f"tune must hold a Penalty, a SampleWeight, or one of each; got {tune!r}."
        )
    return TuneSpec(
        read_penalty(penalties[0]) if penalties else None,
        read_sample_weight(weights[0]) if weights else None,
    )


def read_metric(scoring: Scoring, refit: Refit) -> str | None:
    """Return the name of the score that picks the best point, if one does."""
    if not is_multimetric(scoring):
        if not (callable(refit) or isinstance(refit, str)):
            check_flag("refit", refit)
        return "score"
    if isinstance(refit, str) and refit in name_scorers(scoring):
        return refit
    if refit is False or callable(refit):
        return None
    raise ValueError(
        "With several scorers, refit must name the one that picks the best "
        f"point, or be False or a callable; got {refit!r}."
    )


def _read_options(search: BaseEstimator) -> OuterOptions:
    check_count("max_iter", search.max_iter, at_least=0)
    check_number("tol", search.tol, zero=True, optional=False)
    backend, rng = get_backend(search.backend), make_rng(search.random_state)
    is_auto = isinstance(search.optimizer, str) and search.optimizer == "auto"
    optimizer = None if is_auto else get_optimizer(search.optimizer, backend)
    escape = get_escape(search.escape)
    return OuterOptions(backend, optimizer, escape, search.max_iter, search.tol, rng)
