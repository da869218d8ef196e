"""The curves, levels and surfaces of an additive model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from skbilevel.additive.fitted.reporting import FittedAdditiveModel
from skbilevel.optim.arrays import Array
from skbilevel.optim.settings import check_count
from skbilevel.plot.canvas import fitted_search, open_panels, shortened
from skbilevel.plot.effects import LookupEffects, TermEffects
from skbilevel.plot.scales import MAX_LABELS, has_levels, set_axis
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
_MAX_TITLE = 28
# A number by a category of at most so many levels is drawn as curves.
_MAX_CURVES = 8
# A heat map shows the points that are within so many of one that has rows.
_REACH = 2


class TermDisplay:
    """A panel for each term of an additive model, the most important first.

    A number gives a curve with a 95% band and a rug, a category gives points with
    bars. A number by a category gives a curve for each level, and any other pair a heat
    map, which is grey where there are no rows. The panels of a row share their scale.

    Parameters
    ----------
    effects : list of Bunch
        For each term its ``name``, its ``dof``, its ``grid_values`` and ``labels``
        with an entry for each axis, and its ``effect`` and ``std`` on that grid, with
        a last axis for the outputs. A curve may have ``rug``, ``missing`` and
        ``residuals`` too, and a pair the ``counts`` of rows on its grid and its
        ``rugs``.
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
        sample_weight: Table | None = None,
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
        sample_weight : array-like of shape (n_samples,), optional
            The rows' weights in those means.
        terms : list of str, or int, optional
            The names of the terms to draw, or how many of the most important.
        target, n_cols, ax, **kwargs
            As in `plot`.

        Returns
        -------
        TermDisplay
            The display, already drawn.
        """
        search, X = additive_model(estimator, X)
        names, n_outputs = _chosen_terms(search, terms), np.size(search.term_intercept_)
        reader = (
            LookupEffects if isinstance(search, FittedAdditiveModel) else TermEffects
        )
        effects = reader(search, X, y, sample_weight)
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
            lines = [effect.name]
            if len(effect.name) > _MAX_TITLE:
                lines = effect.name.replace(" x ", " x\n", 1).splitlines()
            title = "\n".join(shortened(line, _MAX_TITLE) for line in lines)
            title += f" ({effect.dof:.1f} dof)"
            panel.set_title(title, fontsize="medium", parse_math=False)
            if len(effect.grid_values) == 2:
                _draw_pair(panel, effect, *next(iter(outputs.items())), least)
                continue
            panel.axhline(0, color="0.8", linewidth=0.8, zorder=0)
            draw = _draw_levels if has_levels(effect.grid_values[0]) else _draw_curve
            draw(panel, effect, outputs, kwargs)
            limits = _limits(self.effects[first : first + n_cols], [*outputs], least)
            panel.set(ylim=limits, ylabel="" if number % n_cols else "effect")
            (values,), label = effect.grid_values, effect.labels[0]
            if has_levels(values) and len(values) > MAX_LABELS:
                label = f"{len(values):,} levels, by their effect"
            panel.set_xlabel(label, fontsize="small")
        labelled = [
            each
            for each in self.axes_
            if each.get_legend_handles_labels()[0] and each.get_legend() is None
        ]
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


def additive_model(estimator: BaseEstimator, X: Table) -> tuple[Any, Table]:
    """Return the fitted model, which may end a pipeline, and the rows for it."""
    model = (steps_of(estimator) or [estimator])[-1]
    if isinstance(model, FittedAdditiveModel):
        check_is_fitted(model, "term_dof_")
    else:
        model = fitted_search(estimator)
    return model, estimator[:-1].transform(X) if len(steps_of(estimator)) > 1 else X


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
    set_axis(ax, "x", grid, effect.get("rug"))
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
    order, size = np.arange(len(labels)), 4.0
    if len(labels) > MAX_LABELS:
        order, size = effect.effect[:, next(iter(outputs))].argsort(), 1.5
    shifts = np.linspace(-0.4, 0.4, len(outputs) + 2)[1:-1]
    for shift, (k, label) in zip(shifts, outputs.items(), strict=True):
        places, bars = np.arange(len(labels)) + shift, _BAND * effect.std[order, k]
        color = style.get("color", f"C{k}")
        ax.errorbar(
            places,
            effect.effect[order, k],
            bars,
            fmt="o",
            ms=size,
            color=color,
            label=label,
            elinewidth=min(1.5, 40 / len(labels)),
        )
    ax.set_xlim(-0.6, len(labels) - 0.4)
    set_axis(ax, "x", labels)


def _draw_pair(ax: Axes, effect: Bunch, output: int, label: str, least: float) -> None:
    grids, values = effect.grid_values, effect.effect[:, :, output]
    counts, rugs = (
        effect.get("counts", np.ones(values.shape)),
        effect.get("rugs", [None] * 2),
    )
    are_levels = [has_levels(grid) for grid in grids]
    reach = [1 if is_levels else 1 + 2 * _REACH for is_levels in are_levels]
    values = np.ma.masked_where(maximum_filter(counts, reach) == 0, values)
    if sum(are_levels) == 1 and len(grids[by := are_levels.index(True)]) <= _MAX_CURVES:
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        grid, bands = grids[1 - by], _BAND * effect.std[:, :, output]
        for k, level in enumerate(grids[by]):
            own, band = values.take(k, by), bands.take(k, by)
            is_seen = ~np.ma.getmaskarray(own)
            x, y, band = grid[is_seen], own.compressed(), band[is_seen]
            ax.plot(x, y, color=f"C{k}", label=shortened(str(level), _MAX_TITLE))
            ax.fill_between(x, y - band, y + band, color=f"C{k}", alpha=0.12, lw=0)
        for text in ax.legend(
            fontsize="x-small", ncols=1 + len(grids[by]) // 5
        ).get_texts():
            text.set_parse_math(False)
        ax.set_xlabel(shortened(effect.labels[1 - by], _MAX_TITLE), parse_math=False)
        ax.set_ylabel(label)
        set_axis(ax, "x", grid, rugs[1 - by])
        return
    # The colours go by where the rows are.
    most = max(np.abs(values.data[counts > 0]).max(initial=0), least) or 1.0
    edges = map(_edges, grids)
    mesh = ax.pcolormesh(*edges, values.T, cmap="RdBu_r", vmin=-most, vmax=most)
    ax.set_facecolor("0.85")
    ax.figure.colorbar(mesh, ax=ax, label=label)
    for side, grid, name, rug in zip("xy", grids, effect.labels, rugs, strict=True):
        getattr(ax, f"set_{side}label")(shortened(name, _MAX_TITLE), parse_math=False)
        set_axis(ax, side, grid, rug)


def _edges(grid: Array) -> Array:
    """Return the borders of a heat map's cells, within the range of its numbers."""
    if has_levels(grid) or len(grid) < 2:
        return np.arange(len(grid) + 1) - 0.5
    return np.concatenate([grid[:1], grid[:-1] + np.diff(grid) / 2, grid[-1:]])
