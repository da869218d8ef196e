"""Scales and ticks that spread a column's rows out, and keep its labels apart."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.plot.canvas import shortened

#: More levels than this get no labels.
MAX_LABELS = 30
# An axis is stretched if 90% of the rows would lie in this share of it.
_CROWDED = 0.3
# One of so few steps, such as a number of rooms, is clear as it is.
_FEW_STEPS = 20
# The labels of levels are turned if they have more characters than this, together.
_MAX_LEVEL_LINE, _MAX_LEVEL_LABEL = 28, 18
# An axis reaches at most this share of the range of 98% of the rows beyond those.
_BEYOND = 0.5
_MARGIN = 0.02
# Labels keep this many points apart.
_GAP = 3.0
# A title may be so much wider than its panel, which has margins for its ticks.
_TITLE_WIDTH = 1.2
_PREFIXES = ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k"))
# Smaller numbers, such as years, are written in full.
_MIN_PREFIXED = 1e4


def has_levels(values: Array) -> bool:
    """Tell whether some points of a grid are labels."""
    return bool(values.dtype.kind in "OU")


def in_view(values: Array, rug: Array | None) -> Array:
    """Mark the points of a grid, but for those that only a few far rows are near."""
    is_shown = np.ones(len(values), dtype=bool)
    if rug is not None and not has_levels(values):
        low, high = rug[1], rug[-2]
        margin = (high - low) * _BEYOND
        is_near = (low - margin <= values) & (values <= high + margin)
        is_shown = is_near if is_near.sum() > 1 else is_shown
    return is_shown


def set_axis(
    ax: Any,
    side: str,
    values: Array,
    rug: Array | None = None,
    ticks: tuple[Array, Sequence[str]] | None = None,
) -> None:
    """Give the "x" or the "y" axis a scale that suits its rows, and readable ticks."""
    from matplotlib import dates, ticker

    axis, is_shown = getattr(ax, f"{side}axis"), in_view(values, rug)
    values = values[is_shown]
    if rug is not None and not is_shown.all():
        rug = rug.clip(values[0], values[-1])
    if ticks is not None:
        axis.set_ticks(*ticks, fontsize="small", rotation=90 * (side == "x"))
    elif has_levels(values):
        _label_levels(axis, values)
    elif values.dtype.kind == "M":
        axis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=5))
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        if rug is not None and _is_crowded(rug):
            _stretch(ax, side, values, rug)
        else:
            axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
        is_long = np.ptp(values) >= _MIN_PREFIXED
        if is_long or axis.get_scale() != "linear":
            axis.set_major_formatter(lambda value, _: _written(value, is_long))
        axis.set_minor_formatter(ticker.NullFormatter())
    if not is_shown.all():
        scale = axis.get_transform()
        ends = scale.transform(np.asarray(axis.convert_units(values[[0, -1]]), float))
        ends += _MARGIN * np.ptp(ends) * np.array([-1, 1])
        getattr(ax, f"set_{side}lim")(*scale.inverted().transform(ends))


def label_ratios(axis: Any) -> None:
    """Give a logarithmic axis plain numbers, such as 0.5, 1 and 2."""
    from matplotlib import ticker

    class Ratios(ticker.LogLocator):  # type: ignore[misc, unused-ignore]
        def tick_values(self, vmin: float, vmax: float) -> Any:
            if vmax < 4 * vmin:
                return ticker.MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(
                    vmin, vmax
                )
            self.set_params(subs=(1, 2, 5) if vmax < 200 * vmin else (1,))
            return super().tick_values(vmin, vmax)

    axis.set_major_locator(Ratios())
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def separate_labels(panels: Array) -> None:
    """Shrink any title that is wider than its panel, and thin out crowded ticks."""
    figure = panels[0].figure.figure
    figure.draw_without_rendering()
    for ax in panels:
        room = _TITLE_WIDTH * ax.bbox.width
        if (share := room / ax.title.get_window_extent().width) < 1:
            ax.title.set_fontsize(share * ax.title.get_fontsize())
        _thin_out(ax.xaxis, _GAP * figure.dpi / 72)


def _thin_out(axis: Any, gap: float) -> None:
    (low, high), kept, end = sorted(axis.get_view_interval()), [], -np.inf
    pairs = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=False)
    shown = [(place, label) for place, label in pairs if low <= place <= high]
    for place, label in shown:
        box = label.get_window_extent()
        if label.get_rotation() or box.x0 >= end + gap:
            kept.append((place, label.get_text()))
            end = box.x1
    if len(kept) < len(shown):
        axis.set_ticks(*zip(*kept, strict=True))


def _is_crowded(rug: Array) -> bool:
    """Tell it from the percentiles of the rows."""
    if np.ptp(rug) <= _FEW_STEPS * np.diff(np.unique(rug)).min(initial=np.inf):
        return False
    return bool((rug[90:] - rug[: len(rug) - 90]).min() < _CROWDED * np.ptp(rug))


def _stretch(ax: Any, side: str, values: Array, rug: Array) -> None:
    """Use a logarithm, or else a scale that is linear only near the median."""
    set_scale, middle = getattr(ax, f"set_{side}scale"), np.median(rug)
    if values[0] > 0 and values[-1] > 100 * values[0] and not _is_crowded(np.log(rug)):
        set_scale("log")
        getattr(ax, f"{side}axis").get_major_locator().set_params(numticks=5)
        return
    distances = np.abs(rug - middle)
    unit = np.median(distances[distances > 0])

    def forward(x: Array) -> Array:
        return np.asarray(np.arcsinh((x - middle) / unit))

    def inverse(y: Array) -> Array:
        return np.asarray(middle + unit * np.sinh(np.clip(y, -700, 700)))

    set_scale("function", functions=(forward, inverse))
    places = np.linspace(forward(values[0]), forward(values[-1]), 5)
    # Each tick is rounded as far as moves it by little on the axis.
    steps = 10 ** np.floor(np.log10(unit * np.cosh(places) * np.ptp(places) / 8))
    ticks = np.unique(np.round(inverse(places) / steps) * steps)
    getattr(ax, f"set_{side}ticks")(ticks)


def _written(value: float, is_long: bool) -> str:
    for size, prefix in _PREFIXES if is_long else ():
        if abs(value) >= size:
            return f"{value / size:g}{prefix}"
    return f"{value + 0.0:g}"


def _label_levels(axis: Any, values: Array) -> None:
    if len(values) > MAX_LABELS:
        axis.set_ticks([])
        return
    texts = [shortened(str(value), _MAX_LEVEL_LABEL) for value in values]
    style: dict[str, Any] = {"fontsize": min(8.0, 150 / len(texts))}
    if (
        axis.axis_name == "x"
        and len(texts) * (1 + max(map(len, texts))) > _MAX_LEVEL_LINE
    ):
        angle = 50 if len(texts) <= 8 else 90
        style |= {
            "rotation": angle,
            "ha": "right",
            "va": "center",
            "rotation_mode": "anchor",
        }
    axis.set_ticks(range(len(texts)), texts, parse_math=False, **style)
