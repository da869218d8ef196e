"""Sends the extra arguments of a search's methods to those that take them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from sklearn import config_context, get_config
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import (
    MetadataRequest,
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
)

from skbilevel.tuning.model.pipeline import final_step, pipeline_classes
from skbilevel.tuning.model.scorers import read_scorers, uses_only_predictions
from skbilevel.tuning.protocols import Params, Scorer, Table

_WEIGHT = "sample_weight"


class Metadata(NamedTuple):
    """The extra arguments of one ``fit``, by who gets them."""

    #: The user's estimator, in which every request for weights has been settled.
    estimator: BaseEstimator
    fit: Params
    split: Params
    #: Each scorer's arguments, by its name.
    score: Mapping[str, Params]
    #: The weights in the linear model's loss, and in the criterion.
    train_weights: Table | None
    test_weights: Table | None
    #: Whether weights were given for no step in particular, and nothing routes them.
    shares_weights: bool = False


def public_router(search: BaseEstimator) -> MetadataRouter:
    """Describe what a search takes itself, and what it hands on."""
    estimator = _settle_requests(search.estimator, model_default=False)
    scorers = read_scorers(search.estimator, search.scoring)
    # The search asks for sample_weight itself, so the others need not.
    return _router(search, estimator, scorers, default=False).add_self_request(search)


def route_fit(search: BaseEstimator, params: Params) -> Metadata:
    """Sort the arguments of ``fit``, and refuse those that nothing takes."""
    params = {name: _indexable(v) for name, v in params.items() if v is not None}
    scorers = read_scorers(search.estimator, search.scoring)
    route = _route_by_request if _is_routing() else _route_by_name
    metadata = route(search, scorers, params)
    split = None if isinstance(search.cv, str) else getattr(search.cv, "split", None)
    if split is not None and _takes(split, "groups"):
        return metadata._replace(split={"groups": None, **metadata.split})
    return metadata


def is_requested(search: BaseEstimator, name: str) -> bool:
    """Tell whether a step, the splitter or a scorer asks for an argument of ``fit``."""
    if not _is_routing():  # a pipeline of another class may take arguments of its own
        return _takes(search.estimator.fit, name)
    scorers = read_scorers(search.estimator, search.scoring)
    router = _router(search, search.estimator, scorers, default=True)
    return bool(router.consumes("fit", [name]))


def route_score(
    search: BaseEstimator, scorers: Mapping[str, Scorer], params: Params
) -> Mapping[str, Params]:
    """Return each scorer's arguments; with none, "score" has the estimator's own."""
    params = {name: value for name, value in params.items() if value is not None}
    names = list(scorers) or ["score"]
    if not _is_routing():
        _refuse_unknown("score", params.keys() - {_WEIGHT})
        return dict.fromkeys(names, params)
    router = _router(search, search.estimator, scorers, default=True)
    router.validate_metadata(method="score", params=params)
    routed = router.route_params(caller="score", params=params)
    return {name: routed[f"scorer_{name}"].score for name in names}


def _indexable(value: Any) -> Any:
    """Convert an array-like with no shape, since the folds take some of its rows."""
    is_bare = hasattr(value, "__array__") and not hasattr(value, "shape")
    return np.asarray(value) if is_bare else value


def _is_routing() -> bool:
    return bool(get_config()["enable_metadata_routing"])


def _takes(function: Callable[..., object], name: str) -> bool:
    return name in inspect.signature(function).parameters


def _route_by_request(
    search: BaseEstimator, scorers: Mapping[str, Scorer], params: Params
) -> Metadata:
    estimator = search.estimator
    if _WEIGHT in params:
        estimator = _settle_requests(estimator, model_default=True)
    router = _router(search, estimator, scorers, default=True)
    router.add(model=final_step(estimator)[1], method_mapping=_mapping(fit="fit"))
    router.validate_metadata(method="fit", params=params)
    routed = router.route_params(caller="fit", params=params)
    score = {name: routed[f"scorer_{name}"].score for name in scorers or ["score"]}
    # The criterion follows the scorer that picks the best point.
    is_named = isinstance(search.refit, str) and search.refit in score
    leader = score[search.refit if is_named else next(iter(score))]
    weights = routed.model.fit.get(_WEIGHT), leader.get(_WEIGHT)
    return Metadata(
        estimator, routed.estimator.fit, routed.splitter.split, score, *weights
    )


def _route_by_name(
    search: BaseEstimator, scorers: Mapping[str, Scorer], params: Params
) -> Metadata:
    estimator, fit = search.estimator, dict(params)
    prefix = final_step(estimator)[0]
    split = {"groups": fit.pop("groups")} if "groups" in fit else {}
    # As in GridSearchCV, weights that name a step do not go to the scorers.
    score = dict.fromkeys(scorers, {_WEIGHT: fit[_WEIGHT]} if _WEIGHT in fit else {})
    if prefix and _WEIGHT in fit and not _takes(estimator.fit, _WEIGHT):
        fit.setdefault(prefix + _WEIGHT, fit.pop(_WEIGHT))
    others = fit.keys() - {_WEIGHT, prefix + _WEIGHT}
    if others and prefix:
        # A pipeline of another class may take arguments of its own.
        is_plain, known = (
            pipeline_classes(estimator) == {Pipeline},
            estimator.get_params(),
        )
        others = {
            name
            for name in others
            if name.startswith(prefix)
            or (
                name.rpartition("__")[0] not in known
                and (is_plain or not _takes(estimator.fit, name))
            )
        }
    _refuse_unknown("fit", others)
    train_weights = fit.get(prefix + _WEIGHT, fit.get(_WEIGHT))
    weights = train_weights, params.get(_WEIGHT, train_weights)
    return Metadata(estimator, fit, split, score, *weights, _WEIGHT in params)


def _refuse_unknown(method: str, names: set[str]) -> None:
    if not names:
        return
    remedy = (
        "Leave them out. If a step, the splitter or a scorer takes them, name that "
        "step as in step__name, or let it request them under "
        "sklearn.set_config(enable_metadata_routing=True)."
    )
    if names & {"offset", "exposure"}:
        remedy = (
            "A linear model takes no offset. With a Poisson loss, fit y / exposure "
            "with sample_weight=exposure, which is the same; or put the offset in a "
            "column of X, and name that in AdditiveRegressor(offset=...)."
        )
    raise TypeError(f"{method} got the unexpected arguments {sorted(names)}. {remedy}")


def _mapping(**callees: str) -> MethodMapping:
    mapping = MethodMapping()
    for caller, callee in callees.items():
        mapping.add(caller=caller, callee=callee)
    return mapping


def _router(
    search: BaseEstimator,
    estimator: BaseEstimator,
    scorers: Mapping[str, Scorer],
    default: bool,
) -> MetadataRouter:
    """Return the router; scorers that have not said ask for weights by `default`."""
    router = MetadataRouter(owner=type(search).__name__)
    router.add(estimator=estimator, method_mapping=_mapping(fit="fit"))
    router.add(splitter=search.cv, method_mapping=_mapping(fit="split"))
    for name, scorer in (scorers or {"score": final_step(estimator)[1]}).items():
        request = get_routing_for_object(scorer)
        if (own := _own_request(request)) is not None and _has_not_said(scorer, own):
            own.score.add_request(param=_WEIGHT, alias=default)
        mapping = _mapping(fit="score", score="score")
        router.add(method_mapping=mapping, **{f"scorer_{name}": request})
    return router


def _has_not_said(scorer: Scorer, request: MetadataRequest) -> bool:
    """Tell whether a scorer may take weights, and has no request about them."""
    if inspect.isfunction(scorer):
        return _takes(scorer, _WEIGHT)
    # In scikit-learn 1.6, a named scorer lists nothing until a request is set.
    requests = request.score.requests
    return requests.get(_WEIGHT, False) is None or (
        uses_only_predictions(scorer) and not requests
    )


def _own_request(routing: MetadataRequest | MetadataRouter) -> MetadataRequest | None:
    """Return what an object requests for itself, and not in order to hand it on."""
    if isinstance(routing, MetadataRequest):
        return routing
    return next(
        (pair.router for name, pair in routing if name == "$self_request"), None
    )


def weight_request(step: BaseEstimator) -> bool | str | None:
    """Return a step's request for weights in ``fit``; False if it takes none."""
    own = _own_request(get_routing_for_object(step))
    request: bool | str | None = own is not None and own.fit.requests.get(
        _WEIGHT, False
    )
    return request


def _settle_requests(estimator: BaseEstimator, model_default: bool) -> BaseEstimator:
    """Return a clone in which a transformer that has not asked for weights declines."""
    estimator = clone(estimator)
    model = final_step(estimator)[1]
    for step in (estimator, *estimator.get_params().values()):
        is_settable = isinstance(step, BaseEstimator) and hasattr(
            step, "set_fit_request"
        )
        if is_settable and weight_request(step) is None:
            with config_context(enable_metadata_routing=True):
                step.set_fit_request(sample_weight=model_default and step is model)
    return estimator
