"""The curves, levels and surfaces of an additive model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skbilevel.additive.fitted.reporting import FittedAdditiveModel
from skbilevel.optim.settings import check_count, choose
from skbilevel.plot.canvas import fitted_search, open_panels, shortened
from skbilevel.plot.effects import LookupEffects, TermEffects
from skbilevel.plot.panels import MAX_TITLE, Painter
from skbilevel.plot.scales import in_view, separate_labels
from skbilevel.tuning.model.pipeline import steps_of
from skbilevel.tuning.protocols import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from sklearn.base import BaseEstimator
    from sklearn.utils import Bunch

# No scale is finer than this share of the greatest effect, or noise would look real.
_LEAST_SCALE = 0.05


class TermDisplay:
    """A panel for each term of an additive model, the most important first.

    A number gives a curve with a 95% band and a rug, a category gives points with
    bars. A number by a category gives a curve for each level, and any other pair a heat
    map, which is grey where there are no rows. The panels of a row share their scale.
    A few rows that lie far from the others are out of view.

    Parameters
    ----------
    effects : list of Bunch
        For each term its ``name``, its ``dof``, its ``grid_values`` and ``labels``
        with an entry for each axis, and its ``effect`` and ``std`` on that grid, with
        a last axis for the outputs. A curve may have ``rug``, ``missing`` and
        ``residuals`` too, and a pair the ``counts`` of rows on its grid and its
        ``rugs``. Any term may have ``ticks``, with the places and the names of those of
        each axis or None, and ``ratio``, the name of the exponential of its effect.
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
        scale: str = "margin",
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
        target, n_cols, scale, ax, **kwargs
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
        return display.plot(ax, target=target, n_cols=n_cols, scale=scale, **kwargs)

    def plot(
        self,
        ax: Sequence[Axes] | Axes | None = None,
        *,
        target: object = None,
        n_cols: int | None = None,
        scale: str = "margin",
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
        scale : {"margin", "response"}, default="margin"
            With ``"response"``, a term is the factor by which it multiplies the odds,
            or the mean under a log link. With no link, the two scales are the same.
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
        name = self.effects[0].get("ratio")
        ratio = choose(
            "scale", scale, {"margin": lambda: None, "response": lambda: name}
        )
        least = _LEAST_SCALE * max(map(_greatest, self.effects))
        painter = Painter(outputs, ratio, least, kwargs)
        self.axes_ = open_panels(ax, n_panels, n_cols)
        for number, effect in enumerate(self.effects):
            panel, first = self.axes_[number], number - number % n_cols
            lines = [effect.name]
            if len(effect.name) > MAX_TITLE:
                lines = effect.name.replace(" x ", " x\n", 1).splitlines()
            title = "\n".join(shortened(line, MAX_TITLE) for line in lines)
            title += f" ({effect.dof:.1f} dof)"
            panel.set_title(title, fontsize="medium", parse_math=False)
            painter.draw(panel, effect, self.effects[first : first + n_cols])
        labelled = [
            each
            for each in self.axes_
            if each.get_legend_handles_labels()[0] and each.get_legend() is None
        ]
        if labelled:
            labelled[0].legend(fontsize="x-small", ncols=1 + len(outputs) // 6)
        self.figure_ = self.axes_[0].figure
        separate_labels(self.axes_)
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


def _greatest(effect: Bunch) -> float:
    """Return the size of the greatest effect that is in view."""
    rugs = effect.get("rugs", [effect.get("rug")] * len(effect.grid_values))
    shown = np.ix_(*map(in_view, effect.grid_values, rugs))
    return float(np.abs(effect.effect[shown]).max())
