"""Draws one term of an additive model: a curve, some levels or a pair."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.special import ndtri

from skbilevel.optim.arrays import Array
from skbilevel.plot.canvas import shortened
from skbilevel.plot.scales import (
    MAX_LABELS,
    has_levels,
    in_view,
    label_ratios,
    set_axis,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from sklearn.utils import Bunch

#: The most characters in a line of a title, or in the name of an axis.
MAX_TITLE = 28
# A band covers 95%.
_BAND = float(ndtri(0.975))
# A number by a category of at most so many levels is drawn as curves.
_MAX_CURVES = 8
# A heat map shows the points that are within so many of one that has rows.
_REACH = 2


class Painter(NamedTuple):
    """What all the panels share."""

    #: The label of each output to draw, by its number.
    outputs: dict[int, str]
    #: The name of the exponential of an effect, if that is what to show.
    ratio: str | None
    #: No scale is finer than this effect.
    least: float
    style: dict[str, Any]

    def draw(self, ax: Axes, effect: Bunch, row: Sequence[Bunch]) -> None:
        """Draw a term, on the scale of the others in its row of panels."""
        if len(effect.grid_values) == 2:
            self._pair(ax, effect)
            return
        self._baseline(ax)
        (values,), label = effect.grid_values, effect.labels[0]
        (self._levels if has_levels(values) else self._curve)(ax, effect)
        ax.set_ylim(*self._shown(np.array(self._limits(row))))
        ax.set_ylabel((self.ratio or "effect") if effect is row[0] else "")
        if has_levels(values) and len(values) > MAX_LABELS:
            label = f"{len(values):,} levels, by their effect"
        ax.set_xlabel(label, fontsize="small")

    def _shown(self, effects: Any) -> Any:
        return np.exp(effects) if self.ratio else effects

    def _baseline(self, ax: Axes) -> None:
        if self.ratio:
            ax.set_yscale("log")
            label_ratios(ax.yaxis)
        ax.axhline(self._shown(0), color="0.8", linewidth=0.8, zorder=0)

    def _limits(self, effects: Sequence[Bunch]) -> tuple[float, float]:
        """Return a range that neither far rows nor the widest bands stretch."""
        ends, outputs = [-self.least, self.least], [*self.outputs]
        for each in effects:
            if len(each.grid_values) == 1:
                is_shown = in_view(each.grid_values[0], each.get("rug"))
                values = each.effect[is_shown][:, outputs]
                if "missing" in each:
                    values = np.vstack([values, each.missing[0][outputs]])
                band = _BAND * np.quantile(each.std[is_shown][:, outputs], 0.75)
                ends += [values.min() - band, values.max() + band]
        margin = 0.08 * float(np.ptp(ends)) or 1.0
        return min(ends) - margin, max(ends) + margin

    def _band(self, ax: Axes, x: Array, y: Array, std: Array, **style: Any) -> None:
        ends = self._shown(y - _BAND * std), self._shown(y + _BAND * std)
        ax.fill_between(x, *ends, lw=0, **style)

    def _points(self, ax: Axes, x: Any, y: Array, std: Array, **style: Any) -> None:
        low, y, high = (self._shown(y + side * _BAND * std) for side in (-1, 0, 1))
        ax.errorbar(x, y, np.vstack([y - low, high - y]), fmt="o", **style)

    def _curve(self, ax: Axes, effect: Bunch) -> None:
        (grid,) = effect.grid_values
        for k, label in self.outputs.items():
            values = effect.effect[:, k]
            style = {"color": f"C{k}", "label": label, **self.style}
            color = ax.plot(grid, self._shown(values), **style)[0].get_color()
            self._band(ax, grid, values, effect.std[:, k], color=color, alpha=0.2)
        if "residuals" in effect:
            places, residuals = effect.residuals
            ax.plot(places, self._shown(residuals), ".", color="0.3", markersize=4)
        if "rug" in effect:
            rug, along = effect.rug, ax.get_xaxis_transform()
            ax.vlines(rug, 0, 0.035, color="0.2", linewidth=0.5, transform=along)
        set_axis(ax, "x", grid, effect.get("rug"), effect.get("ticks", [None])[0])
        if "missing" in effect:
            self._missing(ax, *effect.missing)

    def _missing(self, ax: Axes, effect: Array, std: Array) -> None:
        """Draw the effect of a missing value, in a strip to the right of the curve."""
        scale = ax.xaxis.get_transform()
        low, high = scale.transform(np.array(ax.get_xlim()))
        beyond = high + (high - low) * np.array([0.05, 0.12])
        place, end = scale.inverted().transform(beyond)
        # It covers any of the curve that is out of view.
        ax.axvspan(ax.get_xlim()[1], end, color="0.94", zorder=2.2)
        for k in self.outputs:
            self._points(ax, place, effect[k], std[k], color=f"C{k}", zorder=2.4)
        label = ax.text(place, 0.98, "missing", rotation=90, fontsize="x-small")
        label.set(transform=ax.get_xaxis_transform(), ha="center", va="top")
        ax.set_xlim(right=end)

    def _levels(self, ax: Axes, effect: Bunch) -> None:
        (labels,) = effect.grid_values
        order, size = np.arange(len(labels)), 4.0
        if len(labels) > MAX_LABELS:
            order, size = effect.effect[:, next(iter(self.outputs))].argsort(), 1.5
        shifts = np.linspace(-0.4, 0.4, len(self.outputs) + 2)[1:-1]
        for shift, (k, label) in zip(shifts, self.outputs.items(), strict=True):
            self._points(
                ax,
                np.arange(len(labels)) + shift,
                effect.effect[order, k],
                effect.std[order, k],
                ms=size,
                color=self.style.get("color", f"C{k}"),
                label=label,
                elinewidth=min(1.5, 40 / len(labels)),
            )
        ax.set_xlim(-0.6, len(labels) - 0.4)
        set_axis(ax, "x", labels)

    def _pair(self, ax: Axes, effect: Bunch) -> None:
        from matplotlib.colors import LogNorm, Normalize

        output, label = next(iter(self.outputs.items()))
        label = " ".join(filter(None, (label, self.ratio)))
        grids, values = effect.grid_values, effect.effect[:, :, output]
        counts = effect.get("counts", np.ones(values.shape))
        rugs, ticks = (effect.get(key, [None] * 2) for key in ("rugs", "ticks"))
        are_levels = [has_levels(grid) for grid in grids]
        reach = [1 if is_levels else 1 + 2 * _REACH for is_levels in are_levels]
        values = np.ma.masked_where(maximum_filter(counts, reach) == 0, values)
        sides = [0, 1]
        if sum(are_levels) == 1 and len(grids[are_levels.index(True)]) <= _MAX_CURVES:
            by = sides.pop(are_levels.index(True))
            self._curves(ax, effect, by, values, effect.std[:, :, output], rugs[1 - by])
            ax.set_ylabel(label)
        else:  # the colours go by where the rows are
            is_shown = (counts > 0) & np.outer(*map(in_view, grids, rugs))
            most = max(np.abs(values.data[is_shown]).max(initial=0), self.least) or 1.0
            norm = (LogNorm if self.ratio else Normalize)(
                *map(self._shown, (-most, most))
            )
            edges, shown = map(_edges, grids), self._shown(values.T)
            mesh = ax.pcolormesh(*edges, shown, cmap="RdBu_r", norm=norm)
            ax.set_facecolor("0.85")
            bar = ax.figure.colorbar(mesh, ax=ax, label=label)
            if self.ratio:
                label_ratios(bar.ax.yaxis)
        for side, j in zip("xy", sides, strict=False):
            name = shortened(effect.labels[j], MAX_TITLE)
            getattr(ax, f"set_{side}label")(name, parse_math=False)
            set_axis(ax, side, grids[j], rugs[j], ticks[j])

    def _curves(
        self,
        ax: Axes,
        effect: Bunch,
        by: int,
        values: Any,
        std: Array,
        rug: Array | None,
    ) -> None:
        """Draw a pair as a curve for each level on one of its axes."""
        self._baseline(ax)
        levels, grid = effect.grid_values[by], effect.grid_values[1 - by]
        for k, level in enumerate(levels):
            own = values.take(k, by)
            is_seen = ~np.ma.getmaskarray(own) & in_view(grid, rug)
            x, y, label = (
                grid[is_seen],
                own.data[is_seen],
                shortened(str(level), MAX_TITLE),
            )
            ax.plot(x, self._shown(y), color=f"C{k}", label=label)
            self._band(ax, x, y, std.take(k, by)[is_seen], color=f"C{k}", alpha=0.12)
        legend = ax.legend(fontsize="x-small", ncols=1 + len(levels) // 5)
        for text in legend.get_texts():
            text.set_parse_math(False)


def _edges(grid: Array) -> Array:
    """Return the borders of a heat map's cells, within the range of its numbers."""
    if has_levels(grid) or len(grid) < 2:
        return np.arange(len(grid) + 1) - 0.5
    return np.concatenate([grid[:1], grid[:-1] + np.diff(grid) / 2, grid[-1:]])
