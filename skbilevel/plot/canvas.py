"""What the displays share. matplotlib is imported only to draw."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skbilevel.optim.arrays import Array
from skbilevel.tuning.model.pipeline import steps_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from sklearn.base import BaseEstimator

# A name of more characters would leave too little of the width to the chart.
_MAX_LABEL = 40


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "skbilevel.plot needs matplotlib; install skbilevel[plot]."
        ) from error
    return plt


def open_axes(ax: Axes | None, n_rows: int | None = None) -> Axes:
    """Return `ax`, or else new axes that are tall enough for so many named rows."""
    plt, size = _pyplot(), (6.4, 4.2 if n_rows is None else 1.2 + 0.24 * n_rows)
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def open_panels(ax: Any, n_panels: int, n_cols: int) -> Array:
    """Return the axes in `ax`, or else those of a new figure, as a flat array."""
    if ax is not None:
        if np.size(ax) != n_panels:
            raise ValueError(f"ax must hold {n_panels} axes; got {np.size(ax)}.")
        return np.ravel(ax)
    n_rows = -(-n_panels // n_cols)
    figure = _pyplot().figure(figsize=(3 * n_cols, 2.6 * n_rows), layout="constrained")
    return np.array(
        [figure.add_subplot(n_rows, n_cols, k + 1) for k in range(n_panels)]
    )


def fitted_search(estimator: BaseEstimator) -> BaseEstimator:
    """Return the search, which may be the last step of a pipeline."""
    search = (steps_of(estimator) or [estimator])[-1]
    if not hasattr(search, "tune"):
        raise TypeError(f"estimator must be a BilevelSearchCV; got {estimator!r}.")
    check_is_fitted(search, "cv_results_")
    return search


def label_rows(ax: Axes, labels: Sequence[object]) -> None:
    """Name the rows of a chart from the top down."""
    texts = [shortened(str(label)) for label in labels]
    ax.set_yticks(range(len(texts)), texts, parse_math=False)
    ax.set_ylim(len(texts) - 0.4, -0.6)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)


def shortened(text: str, length: int = _MAX_LABEL) -> str:
    """Cut the middle out of a long name, whose ends tell it from others."""
    half = length // 2
    return text if len(text) <= length else f"{text[: half - 1]}…{text[-half:]}"


def draw_spread(ax: Axes, values: ArrayLike, row: int) -> None:
    """Draw the range, the quartiles and the median of some values."""
    low, first, median, third, high = np.quantile(
        np.asarray(values), [0, 0.25, 0.5, 0.75, 1]
    )
    ax.plot([low, high], [row, row], color="C0", linewidth=1)
    ax.plot(
        [first, third],
        [row, row],
        color="C0",
        linewidth=7,
        alpha=0.5,
        solid_capstyle="butt",
    )
    ax.plot(median, row, "|", color="C0", markersize=11, markeredgewidth=2)
