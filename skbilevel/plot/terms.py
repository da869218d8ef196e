"""The curves, levels and surfaces of an additive model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from skbilevel.additive.estimators import AdditiveClassifier, AdditiveRegressor
from skbilevel.optim.arrays import Array
from skbilevel.optim.settings import check_count
from skbilevel.plot.canvas import fitted_search, open_panels, shortened
from skbilevel.plot.effects import LookupEffects, TermEffects
from skbilevel.tuning.model.pipeline import steps_of
from skbilevel.tuning.protocols import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from sklearn.base import BaseEstimator
    from sklearn.utils import Bunch

# A band covers 95%.
_BAND = float(ndtri(0.975))
# No scale is finer than this share of the greatest effect, or noise would look real.
_LEAST_SCALE = 0.05
# An axis is logarithmic if 90% of the rows would lie in this share of a linear one.
_CROWDED = 0.1
# The labels of levels are turned if they have more characters than this, together.
_MAX_LEVEL_LINE = 28
_MAX_LEVEL_LABEL, _MAX_TITLE = 18, 28


class TermDisplay:
    """A panel for each term of an additive model, the most important first.

    A number gives a curve with a 95% band and a rug, a category gives points with
    bars, and a pair gives a heat map. The panels of a row share their scale.

    Parameters
    ----------
    effects : list of Bunch
        For each term its ``name``, its ``dof``, its ``grid_values`` and ``labels``
        with an entry for each axis, and its ``effect`` and ``std`` on that grid, with
        a last axis for the outputs. A curve may have ``rug``, ``missing`` and
        ``residuals`` too.
    output_names : sequence, optional
        The names of the classes or targets, if there are several outputs.

    Attributes
    ----------
    axes_ : ndarray of matplotlib Axes
        The panels, in the order of `effects`.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn.pipeline import make_pipeline
    >>> from skbilevel import AdditiveFeatures, BilevelSearchCV
    >>> from skbilevel.plot import TermDisplay
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = make_pipeline(AdditiveFeatures(), Ridge())
    >>> search = BilevelSearchCV(model, "term_penalty").fit(X, y)
    >>> TermDisplay.from_estimator(search, X, y).axes_.shape
    (10,)
    """

    def __init__(
        self, effects: Sequence[Bunch], *, output_names: Sequence[object] | None = None
    ) -> None:
        self.effects = effects
        self.output_names = output_names

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: Table,
        y: Table | None = None,
        *,
        terms: Sequence[str] | int | None = None,
        target: object = None,
        n_cols: int | None = None,
        ax: Sequence[Axes] | Axes | None = None,
        **kwargs: Any,
    ) -> TermDisplay:
        """Draw the terms of a fitted additive model.

        Parameters
        ----------
        estimator : AdditiveRegressor, AdditiveClassifier or BilevelSearchCV
            An additive estimator, or a search whose pipeline has `AdditiveFeatures`.
        X : {data frame, array-like} of shape (n_samples, n_features)
            Rows that give the panels their ranges, levels and rugs.
        y : array-like of shape (n_samples,), optional
            Their targets. With one output, dots then show the mean partial residuals
            of bins of rows. They follow a curve that fits.
        terms : list of str, or int, optional
            The names of the terms to draw, or how many of the most important.
        target, n_cols, ax, **kwargs
            As in `plot`.

        Returns
        -------
        TermDisplay
            The display, already drawn.
        """
        search = (steps_of(estimator) or [estimator])[-1]
        reader: type[TermEffects] = LookupEffects
        if isinstance(search, AdditiveRegressor | AdditiveClassifier):
            check_is_fitted(search, "term_dof_")
        else:
            search, reader = fitted_search(estimator), TermEffects
        names = _chosen_terms(search, terms)
        if len(steps_of(estimator)) > 1:
            X = estimator[:-1].transform(X)
        effects, n_outputs = reader(search, X, y), np.size(search.term_intercept_)
        outputs = list(getattr(search, "classes_", range(n_outputs)))
        display = cls(
            [effects.of(name) for name in names],
            output_names=outputs if n_outputs > 1 else None,
        )
        return display.plot(ax, target=target, n_cols=n_cols, **kwargs)

    def plot(
        self,
        ax: Sequence[Axes] | Axes | None = None,
        *,
        target: object = None,
        n_cols: int | None = None,
        **kwargs: Any,
    ) -> TermDisplay:
        """Draw the panels.

        Parameters
        ----------
        ax : matplotlib Axes or array-like of them, optional
            One for each term; a new figure by default.
        target : class label or int, optional
            The one class or target to draw. By default all are drawn, but a heat map
            shows the first.
        n_cols : int, optional
            The number of panels in a row of a new figure.
        **kwargs
            Passed to matplotlib's ``plot`` for the curves.

        Returns
        -------
        TermDisplay
            This display.
        """
        check_count("n_cols", n_cols)
        outputs, n_panels = self._outputs(target), len(self.effects)
        n_cols = n_cols or min(n_panels, max(3, math.ceil(math.sqrt(0.8 * n_panels))))
        self.axes_ = open_panels(ax, n_panels, n_cols)
        least = _LEAST_SCALE * max(np.abs(each.effect).max() for each in self.effects)
        for number, effect in enumerate(self.effects):
            panel, first = self.axes_[number], number - number % n_cols
            title = f"{shortened(effect.name, _MAX_TITLE)} ({effect.dof:.1f} dof)"
            panel.set_title(title, fontsize="medium", parse_math=False)
            if len(effect.grid_values) == 2:
                _draw_pair(panel, effect, *next(iter(outputs.items())), least)
                continue
            panel.axhline(0, color="0.8", linewidth=0.8, zorder=0)
            draw = _draw_levels if _has_levels(effect.grid_values[0]) else _draw_curve
            draw(panel, effect, outputs, kwargs)
            limits = _limits(self.effects[first : first + n_cols], [*outputs], least)
            panel.set(ylim=limits, ylabel="" if number % n_cols else "effect")
            panel.set_xlabel(effect.labels[0], fontsize="small")
        labelled = [each for each in self.axes_ if each.get_legend_handles_labels()[0]]
        if labelled:
            labelled[0].legend(fontsize="x-small", ncols=1 + len(outputs) // 6)
        self.figure_ = self.axes_[0].figure
        return self

    def _outputs(self, target: object) -> dict[int, str]:
        """Return the label of each output to draw, by its number."""
        if self.output_names is None:
            return {0: ""}
        names = np.asarray(self.output_names).tolist()
        if target is not None and target not in names:
            raise ValueError(f"target must be one of {names}; got {target!r}.")
        return {k: str(v) for k, v in enumerate(names) if target in (None, v)}


def _chosen_terms(search: BaseEstimator, terms: Any) -> list[str]:
    known = list(getattr(search, "term_importances_", ()))
    if not known:
        raise ValueError(
            "The search has no terms; give it a pipeline with AdditiveFeatures, and "
            "refit=True."
        )
    if terms is None or isinstance(terms, int | np.integer):
        check_count("terms", terms)
        return known[:terms]
    names = [terms] if isinstance(terms, str) else list(terms)
    if not names or not set(names) <= set(known):
        raise ValueError(f"terms must name some of {known}; got {terms!r}.")
    return names


def _limits(
    effects: Sequence[Bunch], outputs: list[int], least: float
) -> tuple[float, float]:
    """Return a range for all effects, which the few widest bands do not stretch."""
    ends = [-least, least]
    for each in effects:
        if len(each.grid_values) == 1:
            values = each.effect[:, outputs]
            if "missing" in each:
                values = np.vstack([values, each.missing[0][outputs]])
            band = _BAND * np.quantile(each.std[:, outputs], 0.75)
            ends += [values.min() - band, values.max() + band]
    margin = 0.08 * float(np.ptp(ends)) or 1.0
    return min(ends) - margin, max(ends) + margin


def _has_levels(values: Array) -> bool:
    return bool(values.dtype.kind in "OU")


def _draw_curve(
    ax: Axes, effect: Bunch, outputs: dict[int, str], style: dict[str, Any]
) -> None:
    (grid,) = effect.grid_values
    for output, label in outputs.items():
        values, band = effect.effect[:, output], _BAND * effect.std[:, output]
        defaults: dict[str, Any] = {"color": f"C{output}", "label": label}
        color = ax.plot(grid, values, **defaults | style)[0].get_color()
        ax.fill_between(
            grid, values - band, values + band, color=color, alpha=0.2, lw=0
        )
    if "residuals" in effect:
        ax.plot(*effect.residuals, ".", color="0.3", markersize=4)
    if "rug" in effect:
        rug, along = effect.rug, ax.get_xaxis_transform()
        ax.vlines(rug, 0, 0.035, color="0.2", linewidth=0.5, transform=along)
        is_positive = grid.dtype.kind == "f" and grid[0] > 0
        if is_positive and np.quantile(rug, 0.9) - grid[0] < _CROWDED * np.ptp(grid):
            ax.set_xscale("log")
    _space_ticks(ax.xaxis, grid)
    if "missing" in effect:
        _draw_missing(ax, effect.missing, outputs)


def _draw_missing(
    ax: Axes, missing: tuple[Array, Array], outputs: dict[int, str]
) -> None:
    """Draw the effect of a missing value, in a strip to the right of the curve."""
    scale = ax.xaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_xlim()))
    place, end = scale.inverted().transform(
        high + (high - low) * np.array([0.05, 0.12])
    )
    ax.axvspan(ax.get_xlim()[1], end, color="0.94", zorder=0)
    for k in outputs:
        ax.errorbar(place, missing[0][k], _BAND * missing[1][k], fmt="o", color=f"C{k}")
    label = ax.text(place, 0.98, "missing", rotation=90, fontsize="x-small")
    label.set(transform=ax.get_xaxis_transform(), ha="center", va="top")
    ax.set_xlim(right=end)


def _draw_levels(
    ax: Axes, effect: Bunch, outputs: dict[int, str], style: dict[str, Any]
) -> None:
    (labels,) = effect.grid_values
    shifts = np.linspace(-0.4, 0.4, len(outputs) + 2)[1:-1]
    for shift, (k, label) in zip(shifts, outputs.items(), strict=True):
        places, bars = np.arange(len(labels)) + shift, _BAND * effect.std[:, k]
        color = style.get("color", f"C{k}")
        ax.errorbar(
            places, effect.effect[:, k], bars, fmt="o", ms=4, color=color, label=label
        )
    ax.set_xlim(-0.6, len(labels) - 0.4)
    _space_ticks(ax.xaxis, labels)


def _draw_pair(ax: Axes, effect: Bunch, output: int, label: str, least: float) -> None:
    places = [np.arange(len(v)) if _has_levels(v) else v for v in effect.grid_values]
    values = effect.effect[:, :, output].T
    most = max(np.abs(values).max(), least) or 1.0
    mesh = ax.pcolormesh(*places, values, cmap="RdBu_r", vmin=-most, vmax=most)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    for axis, grid, name in zip(
        (ax.xaxis, ax.yaxis), effect.grid_values, effect.labels, strict=True
    ):
        axis.set_label_text(shortened(name, _MAX_TITLE), parse_math=False)
        _space_ticks(axis, grid)


def _space_ticks(axis: Any, values: Array) -> None:
    """Give an axis ticks whose labels do not run into each other."""
    from matplotlib import dates, ticker

    if _has_levels(values):
        texts = [shortened(str(value), _MAX_LEVEL_LABEL) for value in values]
        width = len(texts) * (1 + max(map(len, texts)))
        is_turned = axis.axis_name == "x" and width > _MAX_LEVEL_LINE
        turn = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}
        style = {"fontsize": "x-small", **turn} if is_turned else {"fontsize": "small"}
        axis.set_ticks(range(len(texts)), texts, parse_math=False, **style)
    elif values.dtype.kind == "M":
        axis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=5))
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif axis.get_scale() == "linear":
        axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    else:
        axis.set_minor_formatter(ticker.NullFormatter())
