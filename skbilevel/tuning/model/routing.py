"""Sorts the extra arguments of a search's ``fit``, with routing on or off."""

from __future__ import annotations

from typing import Any, NamedTuple

from sklearn import get_config
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
)

from skbilevel.tuning.model.pipeline import final_step, steps_of


class Metadata(NamedTuple):
    """Where the extra arguments go."""

    sample_weight: Any
    splitter: dict[str, Any]
    transformers: dict[str, Any]


def router_for(search: Any) -> MetadataRouter:
    """Describe what a search takes itself, and what it hands on."""
    router = MetadataRouter(owner=type(search).__name__).add_self_request(search)
    if hasattr(search.cv, "split"):
        router.add(
            splitter=search.cv,
            method_mapping=MethodMapping().add(caller="fit", callee="split"),
        )
    for number, step in enumerate(steps_of(search.estimator)[:-1]):
        mapping = MethodMapping().add(caller="fit", callee="fit")
        router.add(method_mapping=mapping, **{f"transformer{number}": step})
    return router


def sort_metadata(search: Any, sample_weight: Any, params: dict[str, Any]) -> Metadata:
    """Refuse arguments that nothing takes, and sort the rest."""
    params = dict(params)
    prefix = final_step(search.estimator)[0]
    if prefix and sample_weight is None:  # as GridSearchCV's users spell it
        sample_weight = params.pop(f"{prefix}sample_weight", None)
    if get_config()["enable_metadata_routing"]:
        offered = (
            params
            if sample_weight is None
            else params | {"sample_weight": sample_weight}
        )
        aliases = _splitter_aliases(search.cv)
        splitter = {name: offered[a] for name, a in aliases.items() if a in offered}
        taken = router_for(search).consumes("fit", list(params))
        unknown = params.keys() - taken - set(aliases.values())
        sorted_ = Metadata(sample_weight, splitter, offered)
    else:
        splitter = {"groups": params.pop("groups")} if "groups" in params else {}
        is_pipeline = isinstance(search.estimator, Pipeline)
        known = search.estimator.get_params() if is_pipeline else {}
        unknown = {
            name
            for name in params
            if name.rpartition("__")[0] not in known or name.startswith(prefix)
        }
        sorted_ = Metadata(sample_weight, splitter, params)
    if unknown:
        raise TypeError(
            f"fit got the unexpected arguments {sorted(unknown)}; it takes groups for "
            "a cv that uses them, and the arguments of a pipeline's transformers."
        )
    return sorted_


def _splitter_aliases(cv: Any) -> dict[str, Any]:
    """Return the name under which each of a splitter's arguments is requested."""
    if not hasattr(cv, "split"):
        return {}
    requests = get_routing_for_object(cv).split.requests
    return {name: name if alias is True else alias for name, alias in requests.items()}
