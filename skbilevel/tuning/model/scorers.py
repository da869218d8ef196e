"""The user's scorers, and which of their scores picks the best point."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping
from numbers import Real

from sklearn.base import BaseEstimator
from sklearn.metrics import check_scoring, get_scorer

from skbilevel.tuning.protocols import Params, Refit, Scorer, Scoring, Table

_BUILT_IN = type(get_scorer("r2"))


def is_multimetric(scoring: Scoring) -> bool:
    """Tell whether `scoring` names several scorers."""
    return isinstance(scoring, list | tuple | set | Mapping)


def name_scorers(scoring: Scoring) -> Mapping[str, object]:
    """Return `scoring` by metric; a single one has the name "score"."""
    named: Mapping[str, object] = {} if scoring is None else {"score": scoring}
    if isinstance(scoring, list | tuple | set):
        named = {name: name for name in scoring}
    elif isinstance(scoring, Mapping):
        named = scoring
    if scoring is not None and not (named and all(isinstance(n, str) for n in named)):
        raise ValueError(
            "scoring must be a scorer, a list of scorers' names, or a dict from "
            f"names to scorers; got {scoring!r}."
        )
    return named


def read_scorers(estimator: BaseEstimator, scoring: Scoring) -> dict[str, Scorer]:
    """Return a scorer for each metric; none if `scoring` is None."""
    named = name_scorers(scoring)
    return {name: check_scoring(estimator, scorer) for name, scorer in named.items()}


def uses_only_predictions(scorer: Scorer) -> bool:
    """Tell whether a scorer was named or made by ``make_scorer``, so never reads X."""
    return type(scorer) is _BUILT_IN


def choose_metric(names: Collection[str], refit: Refit, is_multi: bool) -> str | None:
    """Return the name of the score that picks the best point, if one does."""
    if not is_multi and list(names) == ["score"]:
        return "score"
    if isinstance(refit, str) and refit in names:
        return refit
    if callable(refit) or not refit:
        return None
    raise ValueError(
        "With several scorers, refit must name the one that picks the best "
        f"point, or be False or a callable; got {refit!r}."
    )


def call_scorer(
    scorer: Scorer, estimator: BaseEstimator, X: Table, y: Table, params: Params
) -> object:
    """Score `estimator`; without the rows' weights if the scorer takes none."""
    try:
        return scorer(estimator, X, y, **params)
    except TypeError as error:
        is_about_weights = "unexpected keyword argument 'sample_weight'" in str(error)
        if not ("sample_weight" in params and is_about_weights):
            raise
    warnings.warn(
        f"scoring={scorer!r} takes no sample_weight, so it scores all rows alike; "
        "give it that argument, or choose another scorer.",
        UserWarning,
        stacklevel=2,
    )
    return scorer(
        estimator, X, y, **{k: params[k] for k in params.keys() - {"sample_weight"}}
    )


def read_scores(name: str, returned: object) -> dict[str, float]:
    """Return what the scorer `name` gave, by metric. A lone one may give a dict."""
    is_dict = name == "score" and isinstance(returned, Mapping)
    scores = {}
    for key, value in (returned if is_dict else {name: returned}).items():  # type: ignore[attr-defined]
        number = value.item() if getattr(value, "size", None) == 1 else value
        if not isinstance(number, Real):
            raise ValueError(
                f"scoring must return a number for {key!r}; got {value!r}."
            )
        scores[key] = float(number)
    return scores
