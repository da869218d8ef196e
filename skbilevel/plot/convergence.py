"""The convergence of a search."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.plot.canvas import fitted_search, open_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from sklearn.base import BaseEstimator


class _Curve(TypedDict):
    mean: Array
    std: Array
    time: Array
    best: int


class ConvergenceDisplay:
    """The held-out criterion at each point that one or more searches visited.

    Parameters
    ----------
    curves : dict
        For each search's name, a dict of the arrays ``"mean"``, ``"std"`` (over the
        folds) and ``"time"``, and the number ``"best"`` of the chosen point.

    Attributes
    ----------
    ax_ : matplotlib Axes
        Where it was drawn.
    figure_ : matplotlib Figure
        The figure of `ax_`.
    lines_ : list of matplotlib Line2D
        One for each search.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> from skbilevel import BilevelSearchCV
    >>> from skbilevel.plot import ConvergenceDisplay
    >>> search = BilevelSearchCV(Ridge()).fit(*load_diabetes(return_X_y=True))
    >>> ConvergenceDisplay.from_estimator(search).ax_.get_xlabel()
    'Step'
    """

    def __init__(self, curves: Mapping[str, _Curve]) -> None:
        self.curves = curves

    @classmethod
    def from_estimator(
        cls,
        estimator: (
            BaseEstimator | Sequence[BaseEstimator] | Mapping[str, BaseEstimator]
        ),
        *,
        name: str | None = None,
        x: str = "step",
        spread: bool = True,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> ConvergenceDisplay:
        """Draw fitted searches.

        Parameters
        ----------
        estimator : BilevelSearchCV, or a list or a dict of them
            The searches. A dict gives their names.
        name : str, optional
            The name of a single search; its backend by default.
        x, spread, ax, **kwargs
            As in `plot`.

        Returns
        -------
        ConvergenceDisplay
            The display, already drawn.
        """
        if isinstance(estimator, list | tuple):
            estimator = {
                f"{number}: {fitted_search(each).backend}": each
                for number, each in enumerate(estimator, 1)
            }
        elif not isinstance(estimator, Mapping):
            estimator = {name or str(fitted_search(estimator).backend): estimator}
        curves: dict[str, _Curve] = {
            label: {
                "mean": search.cv_results_["mean_test_criterion"],
                "std": search.cv_results_["std_test_criterion"],
                "time": np.array(search.result_.history["time"]),
                "best": search.best_index_,
            }
            for label, each in estimator.items()
            for search in [fitted_search(each)]
        }
        return cls(curves).plot(ax, x=x, spread=spread, **kwargs)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        x: str = "step",
        spread: bool = True,
        **kwargs: Any,
    ) -> ConvergenceDisplay:
        """Draw the curves, with a ring around each chosen point.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; a new figure by default.
        x : {"step", "time"}, default="step"
            The horizontal axis. The time is that of the search's last stage.
        spread : bool, default=True
            Whether to shade one standard deviation of the folds.
        **kwargs
            Passed to matplotlib's ``plot``.

        Returns
        -------
        ConvergenceDisplay
            This display.
        """
        if x not in ("step", "time"):
            raise ValueError(f"x must be 'step' or 'time'; got {x!r}.")
        ax, self.lines_ = open_axes(ax), []
        for name, curve in self.curves.items():
            mean, std, best = curve["mean"], curve["std"], curve["best"]
            places = curve["time"] if x == "time" else np.arange(len(mean))
            style: dict[str, Any] = {"marker": ".", "label": name}
            (line,) = ax.plot(places, mean, **style | kwargs)
            color = line.get_color()
            ax.scatter(places[best], mean[best], 90, "none", edgecolors=color)
            if spread:
                ax.fill_between(
                    places, mean - std, mean + std, color=color, alpha=0.12, linewidth=0
                )
            self.lines_.append(line)
        if x == "step" and ax.get_xscale() == "linear":
            ax.locator_params(axis="x", integer=True)
        ax.set(xlabel="Seconds" if x == "time" else "Step", ylabel="Held-out criterion")
        ax.legend()
        self.ax_, self.figure_ = ax, ax.figure
        return self
