"""The noise that a search found in a classifier's labels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from skbilevel.optim.arrays import Array
from skbilevel.plot.canvas import fitted_search, open_axes, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from sklearn.base import BaseEstimator

# With more classes, a cell is too small to hold its number,
_MAX_NUMBERED = 15
# and with more than this only some of the classes are named.
_MAX_NAMED = 50
# Upright names fit below the matrix while they have this many characters in all.
_MAX_UPRIGHT = 40
# The colours span at least this share, so that a trace of noise looks like one.
_MIN_COLOUR_RANGE = 0.05


class NoiseMatrixDisplay:
    """How often the rows of each true class are given each label.

    Parameters
    ----------
    noise_matrix : array-like of shape (n_classes, n_classes)
        Entry (i, j) is the probability that a row of class i is labelled j.
    display_labels : array-like of shape (n_classes,), optional
        The names of the classes; their numbers by default.

    Attributes
    ----------
    im_ : matplotlib AxesImage
        The image of the entries off the diagonal.
    ax_ : matplotlib Axes
        Where it was drawn.
    figure_ : matplotlib Figure
        The figure of `ax_`.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.linear_model import LogisticRegression
    >>> from skbilevel import BilevelSearchCV
    >>> from skbilevel.plot import NoiseMatrixDisplay
    >>> X, y = load_iris(return_X_y=True)
    >>> y[:50:4] = 2
    >>> search = BilevelSearchCV(LogisticRegression(), "sample_weight").fit(X, y)
    >>> NoiseMatrixDisplay.from_estimator(search).noise_matrix.shape
    (3, 3)
    """

    def __init__(
        self, noise_matrix: ArrayLike, *, display_labels: ArrayLike | None = None
    ) -> None:
        self.noise_matrix = noise_matrix
        self.display_labels = display_labels

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        display_labels: ArrayLike | None = None,
        ax: Axes | None = None,
    ) -> NoiseMatrixDisplay:
        """Draw the ``noise_matrix_`` of a fitted search.

        Parameters
        ----------
        estimator : BilevelSearchCV
            A search that tuned a weight for each row of a classifier.
        display_labels : array-like of shape (n_classes,), optional
            Names to show in place of the classes, in their sorted order.
        ax : matplotlib Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        NoiseMatrixDisplay
            The display, already drawn.
        """
        search = fitted_search(estimator)
        if not hasattr(search, "noise_matrix_"):
            raise ValueError(
                "estimator has no noise_matrix_; fit a search of a classifier with "
                "tune='sample_weight', which gives each row a weight of its own."
            )
        if display_labels is None:
            display_labels = _classes(search)
        return cls(search.noise_matrix_, display_labels=display_labels).plot(ax)

    def plot(self, ax: Axes | None = None) -> NoiseMatrixDisplay:
        """Draw the matrix, with its entries in percent for up to 15 classes.

        The diagonal is grey, since the right labels would outshine the wrong ones.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        NoiseMatrixDisplay
            This display.
        """
        matrix, names = self._checked()
        n_classes, longest = len(names), max(map(len, names))
        is_new, ax = ax is None, open_axes(ax)
        if is_new:
            side = min(3 + 0.25 * n_classes, 8) + 0.07 * longest
            ax.figure.set(size_inches=(side + 1, side), layout_engine="compressed")
        wrong = np.where(np.eye(n_classes, dtype=bool), np.nan, matrix)
        top = float(np.nanmax(wrong, initial=_MIN_COLOUR_RANGE))
        self.im_ = ax.imshow(wrong, cmap="Reds", vmin=0, vmax=top, interpolation="none")
        ax.set(xlabel="Given label", ylabel="True class", facecolor="0.85")
        ax.figure.colorbar(
            self.im_,
            ax=ax,
            label="Share of the true class's rows",
            format=lambda share, _: f"{100 * share:.3g}%",
        )
        _name_classes(ax, names)
        if n_classes <= _MAX_NUMBERED:
            _write_entries(ax, matrix, is_dark=wrong > 0.6 * top)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _checked(self) -> tuple[Array, list[str]]:
        matrix, labels = np.asarray(self.noise_matrix, float), self.display_labels
        if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1]:
            raise ValueError(
                f"noise_matrix must be square; got the shape {matrix.shape}."
            )
        names = np.arange(len(matrix)) if labels is None else np.asarray(labels, object)
        if names.shape != (len(matrix),):
            raise ValueError(
                f"display_labels must have one entry for each of the {len(matrix)} "
                f"classes; got the shape {names.shape}."
            )
        return matrix, [shortened(str(name)) for name in names]


def _classes(search: BaseEstimator) -> Array:
    """Return the classes, which without a refit only the suggested labels tell."""
    if hasattr(search, "best_estimator_"):
        return np.asarray(search.classes_)
    seen, n_classes = np.unique(search.suggested_labels_), len(search.noise_matrix_)
    if len(seen) == n_classes:
        return np.asarray(seen)
    return np.array([f"classes[{place}]" for place in range(n_classes)])


def _name_classes(ax: Axes, names: Sequence[str]) -> None:
    places = range(0, len(names), -(-len(names) // _MAX_NAMED))
    texts = [names[place] for place in places]
    size = "medium" if len(names) <= _MAX_NUMBERED else "small"
    is_upright = len(texts) * max(map(len, texts)) <= _MAX_UPRIGHT
    ax.set_yticks(places, texts, parse_math=False, size=size)
    ax.set_xticks(
        places, texts, parse_math=False, size=size, rotation=0 if is_upright else 90
    )


def _write_entries(ax: Axes, matrix: Array, is_dark: Array) -> None:
    for (row, column), share in np.ndenumerate(matrix):
        if (text := f"{share:.0%}") != "0%":
            colour = "white" if is_dark[row, column] else "black"
            ax.text(
                column, row, text, ha="center", va="center", color=colour, size="small"
            )
