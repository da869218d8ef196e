"""Why one row got its prediction from an additive model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from skbilevel.optim.settings import check_count
from skbilevel.plot.canvas import label_rows, open_axes, shortened
from skbilevel.plot.terms import additive_model
from skbilevel.tables.column import NUMBERS, label_of
from skbilevel.tables.containers import as_table, read_column
from skbilevel.tuning.model.preprocessor import input_names
from skbilevel.tuning.protocols import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from sklearn.base import BaseEstimator

_MAX_VALUE = 16


class ContributionDisplay:
    """A bar for each term, which leads from the mean margin to that of one row.

    Parameters
    ----------
    contributions : dict from str to float
        What each term adds, under the label to show.
    intercept : float
        The mean margin of the training rows.
    title : str, default=""
        What the prediction is.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from skbilevel import AdditiveRegressor
    >>> from skbilevel.plot import ContributionDisplay
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    >>> model = AdditiveRegressor(interactions=0).fit(X, y)
    >>> len(ContributionDisplay.from_estimator(model, X[:1]).contributions)
    10
    """

    def __init__(
        self, contributions: Mapping[str, float], intercept: float, *, title: str = ""
    ) -> None:
        self.contributions = contributions
        self.intercept = intercept
        self.title = title

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: Table,
        *,
        target: object = None,
        max_terms: int = 12,
        ax: Axes | None = None,
    ) -> ContributionDisplay:
        """Draw the terms of one row.

        Parameters
        ----------
        estimator : AdditiveRegressor, AdditiveClassifier or BilevelSearchCV
            A fitted additive model.
        X : {data frame, array-like} of shape (1, n_features)
            The row.
        target : class label or int, optional
            Which of more than two classes, or of several targets, to explain. By
            default it is the predicted class, or the first target.
        max_terms, ax
            As in `plot`.

        Returns
        -------
        ContributionDisplay
            The display, already drawn.
        """
        model, X = additive_model(estimator, X)
        if (n_rows := (table := as_table(X)).shape[0]) != 1:
            raise ValueError(f"X must hold one row, as X[:1] does; got {n_rows}.")
        intercepts, predicted = (
            np.ravel(model.term_intercept_),
            np.ravel(model.predict(X)),
        )
        outputs = list(getattr(model, "classes_", range(len(intercepts))))
        if target is None:
            target = predicted[0] if hasattr(model, "classes_") else 0
        elif target not in outputs:
            raise ValueError(f"target must be one of {outputs}; got {target!r}.")
        number = outputs.index(target) if len(intercepts) > 1 else len(outputs) - 1
        if hasattr(model, "predict_proba"):
            chance = model.predict_proba(X)[0, number]
            title = f"probability of {outputs[number]}: {chance:.3f}"
        elif hasattr(model, "classes_"):
            title = f"margin of {outputs[number]}"
        else:
            title = f"prediction: {predicted[number]:,.5g}"
        positions = {name: j for j, name in enumerate(input_names(model))}
        output = number % len(intercepts)
        found = {
            name + _value(table, positions.get(name)): float(np.ravel(values)[output])
            for name, values in model.predict_terms(X).items()
        }
        display = cls(found, float(intercepts[output]), title=title)
        return display.plot(ax, max_terms=max_terms)

    def plot(
        self, ax: Axes | None = None, *, max_terms: int = 12
    ) -> ContributionDisplay:
        """Draw the bars, the longest first.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; new axes by default.
        max_terms : int, default=12
            Any further terms are added up in one bar.

        Returns
        -------
        ContributionDisplay
            This display.
        """
        check_count("max_terms", max_terms, optional=False)
        items = sorted(self.contributions.items(), key=lambda item: -abs(item[1]))
        if len(rest := items[max_terms:]) > 1:
            items[max_terms:] = [(f"{len(rest)} other terms", sum(v for _, v in rest))]
        values = np.array([value for _, value in items])
        ends = self.intercept + np.cumsum(values)
        self.ax_ = ax = open_axes(ax, len(items) + 2)
        colors = np.where(values > 0, "C3", "C0").tolist()
        bars = ax.barh(range(len(items)), values, left=ends - values, color=colors)
        ax.bar_label(
            bars, [f"{v:+,.3g}" for v in values], padding=2, fontsize="x-small"
        )
        for place, style, name in (
            (self.intercept, ":", "mean"),
            (ends[-1], "--", "this row"),
        ):
            ax.axvline(
                place, color="0.4", ls=style, lw=1, label=f"{name}: {place:,.4g}"
            )
        label_rows(ax, [name for name, _ in items])
        ax.use_sticky_edges = False
        ax.margins(x=0.15)
        ax.set_xlabel("margin")
        ax.set_title(self.title, parse_math=False)
        ax.legend(fontsize="small")
        self.figure_ = ax.figure
        return self


def _value(table: Any, position: int | None) -> str:
    """Return the text that follows the name of a term of one column."""
    if position is None:
        return ""
    column = read_column(table, position)
    code = 0 if column.codes is None else column.codes[0]
    cell = None if code < 0 else column.cells.tolist()[code]
    label = label_of(cell, column.kind) or "missing"
    if column.kind == NUMBERS and cell is not None and np.isfinite(cell) and cell % 1:
        label = f"{cell:.5g}"
    return f" = {shortened(label, _MAX_VALUE)}"
