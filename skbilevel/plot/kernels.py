"""What a search found of a kernel model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from skbilevel.optim.settings import check_count
from skbilevel.plot.canvas import fitted_search, label_rows, open_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from sklearn.base import BaseEstimator


class KernelPathDisplay:
    """The points of a search in the plane of the penalty and gamma, in their order.

    Parameters
    ----------
    penalties, gammas : array-like of shape (n_points,)
        The points.
    criteria : array-like of shape (n_points,)
        The held-out criterion at each.
    best_index : int
        The point that was chosen.
    penalty_name : str, default="C"
        What the estimator calls its penalty.
    pilot : array-like of shape (n_pilot_points, 2), optional
        The penalties and gammas of a cheaper search that led to the first point.

    Attributes
    ----------
    ax_ : matplotlib Axes
        Where it was drawn.
    figure_ : matplotlib Figure
        The figure of `ax_`.
    points_ : matplotlib PathCollection
        The points, coloured by the criterion.

    Examples
    --------
    >>> from sklearn.datasets import make_moons
    >>> from sklearn.svm import SVC
    >>> from skbilevel import BilevelSearchCV
    >>> from skbilevel.plot import KernelPathDisplay
    >>> search = BilevelSearchCV(SVC()).fit(*make_moons(noise=0.3, random_state=0))
    >>> KernelPathDisplay.from_estimator(search).ax_.get_xlabel()
    'C'
    """

    def __init__(
        self,
        penalties: ArrayLike,
        gammas: ArrayLike,
        criteria: ArrayLike,
        best_index: int,
        *,
        penalty_name: str = "C",
        pilot: ArrayLike | None = None,
    ) -> None:
        self.penalties = penalties
        self.gammas = gammas
        self.criteria = criteria
        self.best_index = best_index
        self.penalty_name = penalty_name
        self.pilot = pilot

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        colorbar: bool = True,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> KernelPathDisplay:
        """Draw the ``cv_results_`` of a fitted search.

        Parameters
        ----------
        estimator : BilevelSearchCV
            A search over the penalty and one length scale.
        colorbar, ax, **kwargs
            As in `plot`.

        Returns
        -------
        KernelPathDisplay
            The display, already drawn.
        """
        search = fitted_search(estimator)
        results = search.cv_results_
        keys = {key.rpartition("__")[2]: key for key in search.best_params_}
        name = "C" if "C" in keys else "alpha"
        if not {name, "gamma"} <= keys.keys() or "max_length_scale" in results:
            raise ValueError(
                "estimator has not tuned a penalty and one gamma; fit it with "
                "tune='length_scale', or draw several with RelevanceDisplay."
            )
        criteria, best = results["mean_test_criterion"], search.best_index_
        own = keys[name], keys["gamma"]
        pilot = [[params[key] for key in own] for params in search._pilot_params_]
        penalties, gammas = (results[f"param_{key}"] for key in own)
        display = cls(
            penalties, gammas, criteria, best, penalty_name=name, pilot=pilot or None
        )
        return display.plot(ax, colorbar=colorbar, **kwargs)

    def plot(
        self, ax: Axes | None = None, *, colorbar: bool = True, **kwargs: Any
    ) -> KernelPathDisplay:
        """Draw the points, each with a line from the best one before it.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; a new figure by default.
        colorbar : bool, default=True
            Whether to show the scale of the criterion.
        **kwargs
            Passed to matplotlib's ``scatter``.

        Returns
        -------
        KernelPathDisplay
            This display.
        """
        ax, criteria = open_axes(ax), np.asarray(self.criteria, float)
        points = np.column_stack([np.asarray(self.penalties), np.asarray(self.gammas)])
        if self.pilot is not None:
            ax.plot(*np.transpose(self.pilot), ".:", color="0.3", label="pilot run")
        for number in range(1, len(points)):
            ends = points[[int(criteria[:number].argmin()), number]]
            ax.plot(*ends.T, color="0.45", linewidth=1, zorder=2)
        style: dict[str, Any] = {
            "c": criteria,
            "s": 60,
            "edgecolors": "0.1",
            "zorder": 3,
        }
        self.points_ = ax.scatter(*points.T, **style | kwargs)
        marks = {"start": (0, "s", "0.1"), "best": (self.best_index, "o", "C3")}
        for label, (number, marker, color) in marks.items():
            look: dict[str, Any] = {"markersize": 14, "fillstyle": "none", "mew": 1.5}
            ax.plot(*points[number], marker, color=color, label=label, zorder=4, **look)
        ax.set(xscale="log", yscale="log", xlabel=self.penalty_name, ylabel="gamma")
        ax.margins(0.1)
        ax.legend(markerscale=0.7)
        if colorbar:
            ax.figure.colorbar(self.points_, ax=ax, label="Held-out criterion")
        self.ax_, self.figure_ = ax, ax.figure
        return self


class RelevanceDisplay:
    """How far a kernel model's prediction can change with each column.

    A column's relevance is its standard deviation over its length scale.

    Parameters
    ----------
    names : sequence
        The names of the columns.
    relevances : array-like of shape (n_features,)
        Their relevances.

    Attributes
    ----------
    ax_ : matplotlib Axes
        Where it was drawn.
    figure_ : matplotlib Figure
        The figure of `ax_`.
    bars_ : matplotlib BarContainer
        The bars, the longest first.

    Examples
    --------
    >>> from skbilevel.plot import RelevanceDisplay
    >>> display = RelevanceDisplay(["age", "bmi"], [0.1, 0.8]).plot()
    >>> [label.get_text() for label in display.ax_.get_yticklabels()]
    ['bmi', 'age']
    """

    def __init__(self, names: Sequence[object], relevances: ArrayLike) -> None:
        self.names = names
        self.relevances = relevances

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        names: Sequence[object] | None = None,
        max_names: int = 24,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> RelevanceDisplay:
        """Draw the ``length_scale_`` of a fitted search.

        Parameters
        ----------
        estimator : BilevelSearchCV
            A search over a kernel model.
        names : sequence, optional
            Other names for the columns that the kernel gets.
        max_names, ax, **kwargs
            As in `plot`.

        Returns
        -------
        RelevanceDisplay
            The display, already drawn.
        """
        if not hasattr(search := fitted_search(estimator), "length_scale_"):
            raise ValueError(
                "estimator has no length scales; fit a kernel model with "
                "tune='feature_length_scale', or use PenaltyDisplay for a linear one."
            )
        own, deviations = search._columns_
        display = cls(
            own if names is None else names, deviations / search.length_scale_
        )
        return display.plot(ax, max_names=max_names, **kwargs)

    def plot(
        self, ax: Axes | None = None, *, max_names: int = 24, **kwargs: Any
    ) -> RelevanceDisplay:
        """Draw a bar for each column.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; a new figure by default.
        max_names : int, default=24
            With more columns, only the most relevant are drawn.
        **kwargs
            Passed to matplotlib's ``barh``.

        Returns
        -------
        RelevanceDisplay
            This display.
        """
        check_count("max_names", max_names, optional=False)
        values, names = np.asarray(self.relevances, float), list(self.names)
        if len(names) != len(values):
            raise ValueError(
                f"names must have one entry for each of the {len(values)} columns; "
                f"got {len(names)}."
            )
        order = np.argsort(-values, kind="stable")[:max_names]
        ax = open_axes(ax, len(order) + 1)
        self.bars_ = ax.barh(range(len(order)), values[order], **kwargs)
        label_rows(ax, [names[j] for j in order])
        ax.set_xlabel("Relevance (standard deviation / length scale)")
        if len(order) < len(values):
            ax.set_title(f"The {len(order)} most relevant of {len(values):,} columns")
        self.ax_, self.figure_ = ax, ax.figure
        return self
