"""The weights that a search learned."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from skbilevel.optim.arrays import Array
from skbilevel.optim.settings import check_count
from skbilevel.plot.canvas import draw_spread, fitted_search, label_rows, open_axes
from skbilevel.tables.column import SECONDS_PER_DAY
from skbilevel.times import read_times
from skbilevel.tuning.hyperparameters.feature_groups import group_by_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from sklearn.base import BaseEstimator

# More classes or sources than this would not be legible.
_MAX_GROUPS = 20
# Names are padded with zeros to this width, so that numbers sort as numbers.
_SORT_WIDTH = 9


class SampleWeightDisplay:
    """The learned weights by class, source or time, and the most doubtful rows.

    Parameters
    ----------
    groups : dict
        For each name, the weights of its rows.
    doubtful : dict
        For each doubtful row's name, its weight and its label's quality (or NaN).
    over_time : (array-like, array-like), optional
        The rows' times and weights, which are drawn in the place of the others.
    half_life : float, optional
        The half-life of those weights, for the title.

    Attributes
    ----------
    ax_ : matplotlib Axes
        Where it was drawn.
    figure_ : matplotlib Figure
        The figure of `ax_`.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.linear_model import LogisticRegression
    >>> from skbilevel import BilevelSearchCV
    >>> from skbilevel.plot import SampleWeightDisplay
    >>> X, y = load_iris(return_X_y=True)
    >>> y[3] = 2
    >>> search = BilevelSearchCV(LogisticRegression(), "sample_weight").fit(X, y)
    >>> list(SampleWeightDisplay.from_estimator(search, X, y, n_doubtful=1).doubtful)
    ['row 3 (class 2)']
    """

    # One that was saved before it had this parameter finds the default here.
    over_time: tuple[ArrayLike, ArrayLike] | None = None

    def __init__(
        self,
        groups: Mapping[object, ArrayLike],
        doubtful: Mapping[str, tuple[float, float]],
        *,
        over_time: tuple[ArrayLike, ArrayLike] | None = None,
        half_life: float | None = None,
    ) -> None:
        self.over_time = over_time
        self.half_life = half_life
        self.groups = groups
        self.doubtful = doubtful

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: object = None,
        y: ArrayLike | None = None,
        *,
        sources: ArrayLike | None = None,
        times: ArrayLike | None = None,
        n_doubtful: int = 10,
        ax: Axes | None = None,
    ) -> SampleWeightDisplay:
        """Draw the weights of a fitted search, which itself keeps no training data.

        Parameters
        ----------
        estimator : BilevelSearchCV
            A search that tuned weights.
        X : array-like, optional
            The training rows. If it is a pandas frame, its index names them.
        y, sources : array-like of shape (n_samples,), optional
            The rows are grouped by source, or else by a classifier's labels.
        times : array-like of shape (n_samples,), optional
            The rows' times, along which to draw the weights. Weights by recency are
            otherwise drawn along the rows' numbers.
        n_doubtful : int, default=10
            How many rows to name, if each had a weight of its own: those of the
            lowest ``label_quality_``, or in regression of the lowest weight.
        ax : matplotlib Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        SampleWeightDisplay
            The display, already drawn.
        """
        check_count("n_doubtful", n_doubtful, at_least=0, optional=False)
        search = fitted_search(estimator)
        if not hasattr(search, "sample_weight_"):
            raise ValueError(
                "estimator has tuned no weights; fit it with tune='sample_weight'."
            )
        weights, found = search.sample_weight_, vars(search)
        if times is not None or "half_life_" in found:
            over_time = _read_times(times, len(weights)), weights
            half_life = found.get("half_life_")
            return cls({}, {}, over_time=over_time, half_life=half_life).plot(ax)
        if shared := found.get("source_weights_") or found.get("class_weights_"):
            return cls({name: [value] for name, value in shared.items()}, {}).plot(ax)
        groups, notes = {"all rows": weights}, np.full(len(weights), "", dtype=object)
        quality = found.get("label_quality_", np.full(len(weights), np.nan))
        labels = y if sources is None and "label_quality_" in found else sources
        if labels is not None:
            by = group_by_label(
                "y" if sources is None else "sources", labels, len(weights), "row"
            )
            places = sorted(
                range(len(by.names)), key=lambda j: str(by.names[j]).zfill(_SORT_WIDTH)
            )
            kind = "class" if sources is None else "source"
            groups = {f"{kind} {by.names[j]}": weights[by.index == j] for j in places}
            notes = np.array([f" ({kind} {name})" for name in by.names])[by.index]
        index: Sequence[object] = range(len(weights))
        if hasattr(X, "iloc") and hasattr(X, "index"):
            index = X.index
        worst = np.lexsort((weights, np.nan_to_num(quality)))[:n_doubtful]
        doubtful = {
            f"row {index[i]}{notes[i]}": (weights[i], quality[i]) for i in worst
        }
        return cls(dict(groups.items()), doubtful).plot(ax)

    def plot(self, ax: Axes | None = None) -> SampleWeightDisplay:
        """Draw each group's range, quartiles and median, and then the doubtful rows.

        A dotted line marks the weight of 1, which a row has in the plain model if it
        was given no other. Of more than 20 groups, those of the lowest mean weight are
        drawn.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        SampleWeightDisplay
            This display.
        """
        if self.over_time is not None:
            times, weights = map(np.asarray, self.over_time)
            return self._plot_over_time(times, weights, ax)
        names, n_groups = list(self.groups), len(self.groups)
        if n_groups > _MAX_GROUPS:
            names.sort(key=lambda name: np.asarray(self.groups[name]).mean())
            del names[_MAX_GROUPS:]
        ax = open_axes(ax, len(names) + len(self.doubtful))
        if n_groups > _MAX_GROUPS:
            ax.set_title(f"The {_MAX_GROUPS} lowest of {n_groups:,} groups")
        for row, name in enumerate(names):
            draw_spread(ax, self.groups[name], row)
        if self.doubtful:
            weights, quality = np.transpose(list(self.doubtful.values()))
            rows = len(names) + np.arange(len(weights))
            ax.axhline(len(names) - 0.5, color="0.5", linewidth=0.8)
            ax.plot(weights, rows, "o", color="C3", label="a doubtful row's weight")
            if not np.isnan(quality).all():
                ax.plot(quality, rows, "x", color="0.2", label="its label's quality")
            ax.legend(loc="lower right")
        ax.axvline(1, color="0.5", linestyle=":", linewidth=1, zorder=1)
        label_rows(ax, [*names, *self.doubtful])
        top = max(1.0, ax.dataLim.x1)
        ax.set(xlabel="Weight", xlim=(-0.03 * top, 1.03 * top))
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _plot_over_time(
        self, times: Array, weights: Array, ax: Axes | None
    ) -> SampleWeightDisplay:
        """Draw the mean weight of the rows at each time."""
        ax = open_axes(ax)
        distinct, places = np.unique(times, return_inverse=True)
        ax.plot(distinct, np.bincount(places, weights) / np.bincount(places))
        ax.axhline(1, color="0.5", linestyle=":", linewidth=1, zorder=1)
        ax.set(xlabel="Time", ylabel="Weight", ylim=(0, None))
        if self.half_life == np.inf:
            ax.set_title("No drift was found")
        elif self.half_life is not None:
            unit = " days" if times.dtype.kind == "M" else ""
            ax.set_title(f"The half-life is {float(f'{self.half_life:.3g}'):,g}{unit}")
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _read_times(times: ArrayLike | None, n_rows: int) -> Array:
    if times is None:
        return np.arange(n_rows)
    numbers, is_dated = read_times(times)
    if len(numbers) != n_rows:
        raise ValueError(
            f"times must hold one time for each of the {n_rows} rows that the search "
            f"was fitted to; got {len(numbers)}."
        )
    if not is_dated:
        return numbers
    return np.asarray(np.round(numbers * SECONDS_PER_DAY).astype("M8[s]"))
