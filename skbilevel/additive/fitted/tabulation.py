"""Turns a fitted model into one look-up table for each term.

Where two columns are correlated, their products also hold effects of each alone. Those
are moved to the columns' own terms, which changes no prediction. This is the functional
ANOVA decomposition, under the distribution of the training rows.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skbilevel.additive.binned.binning import PartKey
from skbilevel.additive.binned.components import interpolate
from skbilevel.additive.binned.model import Model
from skbilevel.additive.binned.monotone import mend
from skbilevel.additive.columns.cycles import DATE_CYCLES
from skbilevel.additive.fitted.lookup import LookupTerm
from skbilevel.linear.bands import Bands
from skbilevel.linear.laplace import Posterior
from skbilevel.linear.significance import Borrowed, Outcome, TermTests
from skbilevel.optim.arrays import Array
from skbilevel.tuning.model.preprocessor import distinct
from skbilevel.tuning.model.term_makers import (
    LEVELS,
    LINEAR,
    PAIR,
)

# A pair gives up what so many of a number's factors can express, or as many as it uses.
# More would put the noise of the rows' places into the curves.
_MIN_FACTORS = 8
# Beside their variance, this ridge keeps two nearly equal columns from cancelling.
_RIDGE = 1e-3
# A test is most powerful against parts whose strongest column has this much curvature
# for each unit of penalty.
_STRENGTH = 10.0
# With more for a category, an effect of one rare level counts too.
_STRENGTH_OF_LEVELS = 100.0
_Axes = tuple[int, ...]


class _Piece(NamedTuple):
    """Some of the model's columns, and what each adds to each cell of a term."""

    columns: Array
    values: Any


class Terms:
    """A model's columns, as what they add to the cells of each term."""

    def __init__(self, model: Model, coef: Array) -> None:
        self._model, blocks = model, model.blocks
        #: The parts of each term, by its axes.
        self._keys: dict[_Axes, list[PartKey]] = defaultdict(list)
        # First the pieces of those parts, and then what pairs give up to it.
        self._pieces: dict[_Axes, list[_Piece]] = defaultdict(list)
        self._shares: dict[_Axes, Array] = {
            (j,): s for j, s in enumerate(model.table.shares)
        }
        # Functions whose squares add up to the variance of what pairs give up.
        self._noise: dict[_Axes, list[Array]] = defaultdict(list)
        for key, span in model.spans.items():
            if not key.axes:
                continue
            columns = np.r_[span]
            if key.kind == PAIR:
                own, moved, noise, self._shares[key.axes] = _purify(
                    model, key, coef[span]
                )
                for j, values, roots in zip(key.axes, moved, noise, strict=True):
                    self._pieces[j,].append(_Piece(columns, values))
                    self._noise[j,].append(roots)
            else:
                own = blocks[key].tables[0]
            self._pieces[key.axes].insert(
                len(self._keys[key.axes]), _Piece(columns, own)
            )
            self._keys[key.axes].append(key)

    def effects(self, coef: Array) -> dict[_Axes, Array]:
        """Return each term's table, with a last axis for the outputs."""
        return {
            axes: np.reshape(
                sum(values.T @ coef[columns] for columns, values in pieces),
                (*self._shares[axes].shape, -1),
            )
            for axes, pieces in self._pieces.items()
        }

    def attributes(
        self, posterior: Posterior, bands: Bands, names: Sequence[str]
    ) -> dict[str, Any]:
        """Return the fitted attributes of the terms, the most important first."""
        model, table, coef = self._model, self._model.table, posterior.model.coef.T
        effects, tests = (
            self.effects(coef),
            TermTests(bands, posterior.degrees_of_freedom),
        )
        mend(model, effects)
        freedoms = model.by_part(posterior.degrees_of_freedom)
        intercept, terms, importances, dofs = coef[-1].copy(), {}, {}, {}
        # A column may be called as a pair or a cycle is. The columns come first.
        ordered = sorted(
            effects, key=lambda axes: (len(axes), table.terms[axes[0]].cycle)
        )
        written = (
            " x ".join(table.terms[j].name(names) for j in axes) for axes in ordered
        )
        name_of = dict(zip(ordered, distinct(written), strict=True))
        for axes, effect in effects.items():
            shares, name, keys = self._shares[axes], name_of[axes], self._keys[axes]
            flat = effect.reshape(shares.size, -1)
            mean = shares.ravel() @ flat
            intercept += mean
            importances[name] = float(
                np.sqrt(shares.ravel() @ np.square(flat - mean).mean(axis=1))
            )
            dofs[name] = sum(freedoms[key] for key in keys)
            p_value, inflation = self._test(axes, tests, bands)
            cycle = DATE_CYCLES.get(table.terms[axes[0]].cycle, ()) * (len(axes) == 1)
            terms[name] = LookupTerm(
                list(axes),
                [table.factors[j].places for j in axes] * (len(axes) == 2),
                effect - mean,
                np.sqrt(inflation * self._variances(axes, bands)).reshape(effect.shape),
                [key.kind for key in keys],
                [names[table.axes[j].position] for j in axes],
                list(cycle),
                shares * table.total if len(axes) == 1 else np.zeros(0),
                p_value,
            )
        order = sorted(terms, key=lambda name: -importances[name])
        return {
            "term_importances_": {name: importances[name] for name in order},
            "term_dof_": {name: dofs[name] for name in order},
            "term_intercept_": intercept if len(intercept) > 1 else float(intercept[0]),
            "interactions_": [
                tuple(name_of[j,] for j in terms[name].axes)
                for name in order
                if terms[name].knots
            ],
            "_terms_": {name: vars(terms[name]) for name in order},
        }

    def _test(self, axes: _Axes, tests: TermTests, bands: Bands) -> Outcome:
        """Test the effect that a term's table shows, with what it has from pairs."""
        keys, pieces = self._keys[axes], self._pieces[axes][: len(self._keys[axes])]
        columns = np.concatenate([piece.columns for piece in pieces])
        kinds = np.repeat(
            [self._model.table.family(key) for key in keys],
            [len(piece.columns) for piece in pieces],
        )
        strengths = [np.where(kinds == LEVELS, _STRENGTH_OF_LEVELS, _STRENGTH)]
        if LINEAR in kinds and len(keys) > 1:  # many effects are nearly straight
            strengths.append(strengths[0] * (kinds == LINEAR))
        return tests.run(columns, strengths, self._borrowed(axes, bands))

    def _borrowed(self, axes: _Axes, bands: Bands) -> Borrowed | None:
        """Express what pairs give up to a term in the term's own columns."""
        pieces, n_own = self._pieces[axes], len(self._keys[axes])
        own, moved = pieces[:n_own], pieces[n_own:]
        if not moved or any(sparse.issparse(piece.values) for piece in own):
            return None
        basis, shares = np.vstack([piece.values for piece in own]), self._shares[axes]
        weighted = (basis - basis @ shares[:, None]) * shares
        gram = weighted @ basis.T
        ridge = _RIDGE * np.median(gram.diagonal()) * np.eye(len(gram))
        projection = np.linalg.solve(gram + ridge, weighted)
        roots = projection @ np.vstack(self._noise[axes]).T
        return Borrowed(
            np.concatenate([piece.columns for piece in moved]),
            projection @ np.vstack([piece.values for piece in moved]).T,
            roots @ roots.T / bands.dispersions.mean(),
        )

    def _variances(self, axes: _Axes, bands: Bands) -> Array:
        """Return the variance of a centred term in each cell, for each output."""
        pieces, shares = self._pieces[axes], self._shares[axes].ravel()
        total = np.zeros((len(shares), 1))
        for roots in self._noise[axes]:
            squares = np.square(roots - roots @ shares[:, None]).sum(axis=0)
            total += squares[:, None] / bands.dispersions.mean()
        for columns, values in pieces:
            if sparse.issparse(values):
                total = total + values.power(2).T @ bands.variances(columns).T
        if dense := [piece for piece in pieces if not sparse.issparse(piece.values)]:
            values = np.vstack([piece.values for piece in dense])
            values = values - values @ shares[:, None]
            covariance = bands.covariance(np.concatenate([p.columns for p in dense]))
            total = total + ((covariance @ values) * values).sum(axis=1).T.clip(0)
        total = total * bands.dispersions + bands.level_variances
        if [key.kind for key in self._keys[axes]] == [LEVELS]:
            total[-1] += bands.spread(pieces[0].columns)
        return np.asarray(total)


def _purify(
    model: Model, key: PartKey, coef: Array
) -> tuple[Array, list[Array], list[Array], Array]:
    """Split a pair's columns into what is left at its knots, and what is moved to bins.

    The split goes by where the rows happen to lie. Also return roots of the variance
    which that gives the moved effects, and the rows' shares at the knots.
    """
    table, codes = model.table, model.rows.design.matrix.codes
    picks = [own[: model.sizes[key]] for own in table.products(key)[1:]]
    factors, cells, spreads, bases = [table.factors[j] for j in key.axes], [], [], []
    for j, own, pick in zip(key.axes, factors, picks, strict=True):
        variable, values = table.pair_tables[j]
        identity = np.eye(own.values.shape[1])
        cells.append((codes[variable], values.shape[1]))
        spreads.append(interpolate(identity, own.places) if variable == j else identity)
        count = None if table.axes[j].labels else max(pick.max() + 1, _MIN_FACTORS)
        bases.append(own.values[:count] / np.sqrt(own.variances[:count, None]))
    (first, height), (second, width) = cells
    bins = first.astype(np.intp) * width + second
    fine = np.bincount(bins, model.rows.weights, height * width).reshape(height, width)
    shares = spreads[0].T @ (fine / fine.sum()) @ spreads[1]
    left, right = (own.values[pick] for own, pick in zip(factors, picks, strict=True))
    a, b = np.vstack([bases[0], np.ones(len(shares))]), bases[1]

    def gram(weights: Array) -> Array:
        cross = a @ weights @ b.T
        return np.block(
            [[a * weights.sum(1) @ a.T, cross], [cross.T, b * weights.sum(0) @ b.T]]
        )

    sums = np.vstack(
        [a @ (left * (right @ shares.T)).T, b @ (right * (left @ shares)).T]
    )
    inverse = np.linalg.inv(gram(shares) + _RIDGE * np.eye(len(sums)))

    def by_axis(solved: Array) -> list[Array]:
        return [solved[: len(a)].T @ a, solved[len(a) :].T @ b]

    moved = by_axis(inverse @ sums)
    own = left[:, :, None] * right[:, None] - moved[0][:, :, None] - moved[1][:, None]
    own = own.reshape(len(own), -1)
    weights = model.rows.weights / model.rows.weights.sum()
    squares = np.square(coef.T @ own).mean(axis=0).reshape(shares.shape)
    squares *= (np.square(weights) / np.maximum(model.counts, 1)).sum()
    variances, axes = np.linalg.eigh(gram(shares * squares))
    noise = by_axis(inverse @ axes * np.sqrt(variances.clip(0)))
    moved, noise = (
        [interpolate(v.T, f.places).T for v, f in zip(each, factors, strict=True)]
        for each in (moved, noise)
    )
    return own, moved, noise, shares
