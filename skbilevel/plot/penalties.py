"""The penalties that a search found."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from skbilevel.optim.settings import check_count
from skbilevel.plot.canvas import draw_spread, fitted_search, label_rows, open_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from sklearn.base import BaseEstimator

# Penalties within this factor of each other get an axis that is wider by this factor on
# each side, so that it does not magnify mere noise.
_NARROW_RANGE = 10
_PADDING = 4


class PenaltyDisplay:
    """The penalties by name, from the weakest, whose columns matter most.

    Parameters
    ----------
    names : sequence
        The names of the groups or features.
    penalties : array-like of shape (n_groups,)
        Their penalties.

    Attributes
    ----------
    ax_ : matplotlib Axes
        Where it was drawn.
    figure_ : matplotlib Figure
        The figure of `ax_`.
    points_ : matplotlib Line2D
        The penalties that are shown by name.

    Examples
    --------
    >>> from skbilevel.plot import PenaltyDisplay
    >>> display = PenaltyDisplay(["age", "bmi"], [30.0, 0.2]).plot()
    >>> [label.get_text() for label in display.ax_.get_yticklabels()]
    ['bmi', 'age']
    """

    def __init__(self, names: Sequence[object], penalties: ArrayLike) -> None:
        self.names = names
        self.penalties = penalties

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        names: Sequence[object] | None = None,
        max_names: int = 24,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> PenaltyDisplay:
        """Draw the ``group_penalties_`` of a fitted search.

        Parameters
        ----------
        estimator : BilevelSearchCV
            The search.
        names : sequence, optional
            Other names for its groups, such as a vectorizer's vocabulary.
        max_names, ax, **kwargs
            As in `plot`.

        Returns
        -------
        PenaltyDisplay
            The display, already drawn.
        """
        penalties = fitted_search(estimator).group_penalties_
        display = cls(
            list(penalties if names is None else names), [*penalties.values()]
        )
        return display.plot(ax, max_names=max_names, **kwargs)

    def plot(
        self, ax: Axes | None = None, *, max_names: int = 24, **kwargs: Any
    ) -> PenaltyDisplay:
        """Draw the penalties on a logarithmic axis.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; a new figure by default.
        max_names : int, default=24
            With more groups, only the weakest and the strongest are named. One row
            shows the range, the quartiles and the median of the others.
        **kwargs
            Passed to matplotlib's ``plot``.

        Returns
        -------
        PenaltyDisplay
            This display.
        """
        check_count("max_names", max_names, at_least=2, optional=False)
        penalties = np.asarray(self.penalties, dtype=float)
        if len(self.names) != len(penalties):
            raise ValueError(
                f"names must have one entry for each of the {len(penalties)} "
                f"penalties; got {len(self.names)}."
            )
        order, half = np.argsort(penalties, kind="stable"), max_names // 2
        n_others = len(order) - max_names if len(order) > max_names + 1 else 0
        named = np.delete(order, slice(half, half + n_others))
        labels = [self.names[group] for group in named.tolist()]
        rows = np.arange(len(named))
        ax = open_axes(ax, len(named) + 1)
        if n_others:
            labels.insert(half, f"({n_others:,} others)")
            rows[half:] += 1
            draw_spread(ax, penalties[order[half : half + n_others]], half)
        style: dict[str, Any] = {"marker": "o", "linestyle": "none", "color": "C0"}
        (self.points_,) = ax.plot(penalties[named], rows, **style | kwargs)
        label_rows(ax, labels)
        ax.set_xlabel("Penalty (alpha, or 1 / C)")
        if penalties.min() > 0:
            ax.set_xscale("log")
            if penalties.max() < _NARROW_RANGE * penalties.min():
                ax.set_xlim(penalties.min() / _PADDING, penalties.max() * _PADDING)
        self.ax_, self.figure_ = ax, ax.figure
        return self
