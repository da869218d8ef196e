"""Pictures of a fitted search, by the conventions of scikit-learn's displays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skbilevel.optim.settings import check_count
from skbilevel.tuning.features import steps_of
from skbilevel.tuning.groups import number_labels

__all__ = ["ConvergenceDisplay", "PenaltyDisplay", "SampleWeightDisplay"]

# More classes or sources than this would not be legible.
_MAX_GROUPS = 20


def _axes(ax: Any, n_rows: int | None = None) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "skbilevel.plot needs matplotlib; install skbilevel[plot]."
        ) from error
    size = (6.4, 4.2 if n_rows is None else 1.2 + 0.24 * n_rows)
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def _fitted(estimator: Any) -> Any:
    """Return the search, which may be the last step of a pipeline."""
    search = (steps_of(estimator) or [estimator])[-1]
    if not hasattr(search, "tune"):
        raise TypeError(f"estimator must be a BilevelSearchCV; got {estimator!r}.")
    check_is_fitted(search, "cv_results_")
    return search


def _label_rows(ax: Any, labels: Sequence[object]) -> None:
    """Name the rows of a chart from the top down."""
    texts = [str(label) for label in labels]
    texts = [text if len(text) <= 40 else f"{text[:19]}…{text[-20:]}" for text in texts]
    ax.set_yticks(range(len(texts)), texts, parse_math=False)
    ax.set_ylim(len(texts) - 0.4, -0.6)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)


def _draw_spread(ax: Any, values: Any, row: int) -> None:
    """Draw the range, the quartiles and the median of some values."""
    low, first, median, third, high = np.quantile(values, [0, 0.25, 0.5, 0.75, 1])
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


class ConvergenceDisplay:
    """The held-out criterion at each point that one or more searches visited.

    Parameters
    ----------
    curves : dict
        For each search's name, a dict of the arrays ``"mean"``, ``"std"`` (over the
        folds) and ``"time"``, and the number ``"best"`` of the chosen point.

    Attributes
    ----------
    ax_ : matplotlib Axes
        Where it was drawn.
    figure_ : matplotlib Figure
        The figure of `ax_`.
    lines_ : list of matplotlib Line2D
        One for each search.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> from skbilevel import BilevelSearchCV
    >>> from skbilevel.plot import ConvergenceDisplay
    >>> search = BilevelSearchCV(Ridge()).fit(*load_diabetes(return_X_y=True))
    >>> ConvergenceDisplay.from_estimator(search).ax_.get_xlabel()
    'Step'
    """

    def __init__(self, curves: Mapping[str, Mapping[str, Any]]) -> None:
        self.curves = curves

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        name: str | None = None,
        x: str = "step",
        spread: bool = True,
        ax: Any = None,
        **kwargs: Any,
    ) -> ConvergenceDisplay:
        """Draw fitted searches.

        Parameters
        ----------
        estimator : BilevelSearchCV, or a list or a dict of them
            The searches. A dict gives their names.
        name : str, optional
            The name of a single search; its backend by default.
        x, spread, ax, **kwargs
            As in `plot`.

        Returns
        -------
        ConvergenceDisplay
            The display, already drawn.
        """
        if isinstance(estimator, list | tuple):
            estimator = {
                f"{number}: {_fitted(each).backend}": each
                for number, each in enumerate(estimator, 1)
            }
        elif not isinstance(estimator, Mapping):
            estimator = {name or str(_fitted(estimator).backend): estimator}
        curves = {
            label: {
                "mean": search.cv_results_["mean_test_criterion"],
                "std": search.cv_results_["std_test_criterion"],
                "time": np.array(search.result_.history["time"]),
                "best": search.best_index_,
            }
            for label, each in estimator.items()
            for search in [_fitted(each)]
        }
        return cls(curves).plot(ax, x=x, spread=spread, **kwargs)

    def plot(
        self, ax: Any = None, *, x: str = "step", spread: bool = True, **kwargs: Any
    ) -> ConvergenceDisplay:
        """Draw the curves, with a ring around each chosen point.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; a new figure by default.
        x : {"step", "time"}, default="step"
            The horizontal axis. The time is that of the search's last stage.
        spread : bool, default=True
            Whether to shade one standard deviation of the folds.
        **kwargs
            Passed to matplotlib's ``plot``.

        Returns
        -------
        ConvergenceDisplay
            This display.
        """
        if x not in ("step", "time"):
            raise ValueError(f"x must be 'step' or 'time'; got {x!r}.")
        ax, self.lines_ = _axes(ax), []
        for name, curve in self.curves.items():
            mean, std, best = curve["mean"], curve["std"], curve["best"]
            places = curve["time"] if x == "time" else np.arange(len(mean))
            (line,) = ax.plot(places, mean, **{"marker": ".", "label": name} | kwargs)
            color = line.get_color()
            ax.scatter(places[best], mean[best], 90, "none", edgecolors=color)
            if spread:
                ax.fill_between(
                    places, mean - std, mean + std, color=color, alpha=0.12, linewidth=0
                )
            self.lines_.append(line)
        if x == "step" and ax.get_xscale() == "linear":
            ax.locator_params(axis="x", integer=True)
        ax.set(xlabel="Seconds" if x == "time" else "Step", ylabel="Held-out criterion")
        ax.legend()
        self.ax_, self.figure_ = ax, ax.figure
        return self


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
        estimator: Any,
        *,
        names: Sequence[object] | None = None,
        max_names: int = 24,
        ax: Any = None,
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
        penalties = _fitted(estimator).group_penalties_
        display = cls(
            list(penalties if names is None else names), [*penalties.values()]
        )
        return display.plot(ax, max_names=max_names, **kwargs)

    def plot(
        self, ax: Any = None, *, max_names: int = 24, **kwargs: Any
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
        labels, rows = (
            [self.names[group] for group in named.tolist()],
            np.arange(len(named)),
        )
        ax = _axes(ax, len(named) + 1)
        if n_others:
            labels.insert(half, f"({n_others:,} others)")
            rows[half:] += 1
            _draw_spread(ax, penalties[order[half : half + n_others]], half)
        style = {"marker": "o", "linestyle": "none", "color": "C0"} | kwargs
        (self.points_,) = ax.plot(penalties[named], rows, **style)
        _label_rows(ax, labels)
        ax.set_xlabel("Penalty (alpha, or 1 / C)")
        if penalties.min() > 0:
            ax.set_xscale("log")
            if penalties.max() < 10 * penalties.min():  # do not magnify mere noise
                ax.set_xlim(penalties.min() / 4, penalties.max() * 4)
        self.ax_, self.figure_ = ax, ax.figure
        return self


class SampleWeightDisplay:
    """The learned weights by class or source, and the most doubtful rows.

    Parameters
    ----------
    groups : dict
        For each name, the weights of its rows.
    doubtful : dict
        For each doubtful row's name, its weight and its label's quality (or NaN).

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
    ['row 3, in 2']
    """

    def __init__(
        self,
        groups: Mapping[object, ArrayLike],
        doubtful: Mapping[str, tuple[float, float]],
    ) -> None:
        self.groups = groups
        self.doubtful = doubtful

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        y: ArrayLike | None = None,
        *,
        sources: ArrayLike | None = None,
        n_doubtful: int = 10,
        ax: Any = None,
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
        search = _fitted(estimator)
        if not hasattr(search, "sample_weight_"):
            raise ValueError(
                "estimator has tuned no weights; fit it with tune='sample_weight'."
            )
        weights, found = search.sample_weight_, vars(search)
        if shared := found.get("source_weights_") or found.get("class_weights_"):
            return cls({name: [value] for name, value in shared.items()}, {}).plot(ax)
        groups, notes = {"all rows": weights}, np.full(len(weights), "", dtype=object)
        quality = found.get("label_quality_", np.full(len(weights), np.nan))
        labels = y if sources is None and "label_quality_" in found else sources
        if labels is not None:
            by = number_labels(
                "y" if sources is None else "sources", labels, len(weights), "row"
            )
            places = sorted(
                range(len(by.names)), key=lambda j: str(by.names[j]).zfill(9)
            )
            groups = {str(by.names[j]): weights[by.index == j] for j in places}
            notes = np.array([f", in {name}" for name in by.names])[by.index]
        index = X.index if hasattr(X, "iloc") else range(len(weights))
        worst = np.lexsort((weights, np.nan_to_num(quality)))[:n_doubtful]
        doubtful = {
            f"row {index[i]}{notes[i]}": (weights[i], quality[i]) for i in worst
        }
        return cls(dict(groups.items()), doubtful).plot(ax)

    def plot(self, ax: Any = None) -> SampleWeightDisplay:
        """Draw each group's range, quartiles and median, and then the doubtful rows.

        Of more than 20 groups, those of the lowest mean weight are drawn.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        SampleWeightDisplay
            This display.
        """
        names, n_groups = list(self.groups), len(self.groups)
        if n_groups > _MAX_GROUPS:
            names.sort(key=lambda name: np.asarray(self.groups[name]).mean())
            del names[_MAX_GROUPS:]
        ax = _axes(ax, len(names) + len(self.doubtful))
        if n_groups > _MAX_GROUPS:
            ax.set_title(f"The {_MAX_GROUPS} lowest of {n_groups:,} groups")
        for row, name in enumerate(names):
            _draw_spread(ax, self.groups[name], row)
        if self.doubtful:
            weights, quality = np.transpose(list(self.doubtful.values()))
            rows = len(names) + np.arange(len(weights))
            ax.axhline(len(names) - 0.5, color="0.5", linewidth=0.8)
            ax.plot(weights, rows, "o", color="C3", label="a doubtful row's weight")
            if not np.isnan(quality).all():
                ax.plot(quality, rows, "x", color="0.2", label="its label's quality")
            ax.legend(loc="lower right")
        _label_rows(ax, [*names, *self.doubtful])
        top = max(1.0, ax.dataLim.x1)
        ax.set(xlabel="Weight", xlim=(-0.03 * top, 1.03 * top))
        self.ax_, self.figure_ = ax, ax.figure
        return self
