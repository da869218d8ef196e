"""Shows a search at work: on a progress bar, and to scikit-learn's callbacks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from typing import Any, TypeVar

from sklearn import get_config
from sklearn.base import BaseEstimator

from skbilevel.optim.result import Result
from skbilevel.tuning.protocols import Params, Table

T = TypeVar("T")

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:  # they came with scikit-learn 1.9

    class CallbackSupportMixin:  # type: ignore[no-redef]
        """Stands in for the mixin of later versions."""

    def with_callbacks(method: T) -> T:
        """Return `method` as it is."""
        return method


#: The stacklevel in ``fit`` that points at its caller, past any `with_callbacks`.
CALLER_OF_FIT = 3 if hasattr(CallbackSupportMixin, "set_callbacks") else 2

__all__ = [
    "CALLER_OF_FIT",
    "Bar",
    "CallbackSupportMixin",
    "Hooks",
    "open_bar",
    "with_callbacks",
]


class Bar:
    """Counts the outer steps of all stages, whose number is not known beforehand."""

    def __init__(self, title: str) -> None:
        # Without ipywidgets, tqdm.auto would fall back on text too, but warn of it.
        module = "tqdm.auto" if find_spec("ipywidgets") else "tqdm"
        self._tqdm = import_module(module).tqdm(desc=title, unit=" steps")

    def __call__(self, intermediate_result: Result) -> None:
        """Count a step."""
        self.show(intermediate_result.fun)
        self.count()

    def count(self) -> None:
        """Count a step that has no loss to show."""
        if hasattr(self, "_tqdm"):
            self._tqdm.update()

    def __getstate__(self) -> dict[str, object]:
        return {}  # a copy in another process shows nothing

    def show(self, loss: float) -> None:
        """Set the loss beside the count."""
        self._tqdm.set_postfix_str(f"loss={loss:.6g}", refresh=False)

    def close(self) -> None:
        """Draw the bar for the last time."""
        self._tqdm.close()


@contextmanager
def open_bar(verbose: int, title: str = "BilevelSearchCV") -> Iterator[Bar | None]:
    """Yield a bar if one is wanted."""
    bar = Bar(title) if verbose else None
    try:
        yield bar
    finally:
        if bar is not None:
            bar.close()


def _metadata_by_hook(
    search: BaseEstimator, sample_weight: Table | None, held_out: Params
) -> Any:
    """Return the metadata for each hook of the callbacks."""
    offered = {} if sample_weight is None else {"sample_weight": sample_weight}
    # From scikit-learn 1.10, callbacks take part in routing, and refuse what they
    # have not asked for.
    router_of = getattr(CallbackSupportMixin, "get_metadata_routing", None)
    if router_of and get_config()["enable_metadata_routing"]:
        offered |= {name: data for name, data in held_out.items() if data is not None}
        return router_of(search).route_params(caller="fit", params=offered).callback
    return dict.fromkeys(("on_fit_task_begin", "on_fit_task_end"), offered or None)


@dataclass
class Hooks:
    """Calls a search's callbacks for the whole fit, and for each point visited."""

    search: BaseEstimator
    X: Table
    y: Table
    sample_weight: Table | None
    #: The arguments of ``fit`` that describe a held-out set, by name.
    held_out: Params

    def __post_init__(self) -> None:
        self._arguments = {"estimator": self.search, "X": self.X, "y": self.y}
        self._metadata = _metadata_by_hook(
            self.search, self.sample_weight, self.held_out
        )
        self._root = None
        if hasattr(self.search, "_init_callback_context"):
            self._root = self.search._init_callback_context(max_subtasks=None)
            self._begin(self._root)

    def step(self, make_model: Callable[[], BaseEstimator]) -> None:
        """Report a point, and raise StopIteration if a callback asks to stop."""
        if self._root is None:
            return
        context = self._root.subcontext(task_name="step")
        self._begin(context)
        if self._end(context, lambda: {"best_estimator_": make_model()}):
            raise StopIteration

    def finish(self) -> None:
        """Report the end of the fit."""
        if self._root is not None:
            self._end(self._root, dict)

    def _begin(self, context: Any) -> None:
        metadata = self._metadata["on_fit_task_begin"]
        context.call_on_fit_task_begin(**self._arguments, metadata=metadata)

    def _end(self, context: Any, attributes: Callable[[], dict[str, object]]) -> bool:
        fitted = attributes if self.search.refit else None
        return bool(
            context.call_on_fit_task_end(
                **self._arguments,
                metadata=self._metadata["on_fit_task_end"],
                reconstruction_attributes=fitted,
            )
        )
