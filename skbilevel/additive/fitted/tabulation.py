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
from skbilevel.optim.arrays import Array
from skbilevel.tuning.model.preprocessor import distinct
from skbilevel.tuning.model.term_makers import LEVELS, PAIR

# A pair gives up what so many of a number's factors can express, or as many as it uses.
# More would put the noise of the rows' places into the curves.
_MIN_FACTORS = 8
# Beside their variance, this ridge keeps two nearly equal columns from cancelling.
_RIDGE = 1e-3


class _Piece(NamedTuple):
    """Some of the model's columns, and what each adds to each cell of a term."""

    columns: Array
    values: Any


def tabulate(
    model: Model, posterior: Posterior, bands: Bands, names: Sequence[str]
) -> dict[str, Any]:
    """Return the fitted attributes of the terms, the most important first."""
    table, coef, blocks = model.table, posterior.model.coef.T, model.blocks
    pieces, kinds, tested = defaultdict(list), defaultdict(list), defaultdict(list)
    histograms: dict[tuple[int, ...], Array] = {
        (j,): s for j, s in enumerate(table.shares)
    }
    dofs: dict[tuple[int, ...], float] = defaultdict(float)
    freedoms = model.by_part(posterior.degrees_of_freedom)
    for key, span in model.spans.items():
        if not key.axes:
            continue
        columns = np.arange(span.start, span.stop)
        kinds[key.axes].append(key.kind)
        tested[key.axes].append(columns)
        dofs[key.axes] += freedoms[key]
        if key.kind != PAIR:
            pieces[key.axes].append(_Piece(columns, blocks[key].tables[0]))
            continue
        own, moved, histograms[key.axes] = _purify(model, key)
        pieces[key.axes].append(_Piece(columns, own))
        for j, values in zip(key.axes, moved, strict=True):
            pieces[(j,)].append(_Piece(columns, values))
    effects = {
        axes: np.reshape(
            sum(values.T @ coef[columns] for columns, values in own_pieces),
            (*histograms[axes].shape, -1),
        )
        for axes, own_pieces in pieces.items()
    }
    mend(model, effects)
    intercept, terms, importances = coef[-1].copy(), {}, {}
    # A column may be called as a pair or a cycle is. The columns come first.
    ordered = sorted(pieces, key=lambda axes: (len(axes), table.terms[axes[0]].cycle))
    written = (" x ".join(table.terms[j].name(names) for j in axes) for axes in ordered)
    name_of = dict(zip(ordered, distinct(written), strict=True))
    for axes, own_pieces in pieces.items():
        shares = histograms[axes]
        effect = effects[axes].reshape(shares.size, -1)
        mean = shares.ravel() @ effect
        effect, intercept = effect - mean, intercept + mean
        variances = _variances(own_pieces, shares.ravel(), bands)
        if LEVELS in kinds[axes] and len(kinds[axes]) == 1:
            variances[-1] += bands.prior_variance(own_pieces[0].columns[0])
        name = name_of[axes]
        importances[name] = float(
            np.sqrt(shares.ravel() @ np.square(effect).mean(axis=1))
        )
        cycle = DATE_CYCLES.get(table.terms[axes[0]].cycle, ()) * (len(axes) == 1)
        terms[name] = LookupTerm(
            list(axes),
            [table.factors[j].places for j in axes] * (len(axes) == 2),
            effect.reshape(*shares.shape, -1),
            np.sqrt(variances).reshape(*shares.shape, -1),
            kinds[axes],
            [names[table.axes[j].position] for j in axes],
            list(cycle),
            shares * table.total if len(axes) == 1 else np.zeros(0),
            bands.p_value(np.concatenate(tested[axes])),
        )
    order = sorted(terms, key=lambda name: -importances[name])
    return {
        "term_importances_": {name: importances[name] for name in order},
        "term_dof_": {name: dofs[tuple(terms[name].axes)] for name in order},
        "term_intercept_": intercept if len(intercept) > 1 else float(intercept[0]),
        "interactions_": [
            tuple(name_of[j,] for j in terms[name].axes)
            for name in order
            if terms[name].knots
        ],
        "_terms_": {name: vars(terms[name]) for name in order},
    }


def _purify(model: Model, key: PartKey) -> tuple[Array, list[Array], Array]:
    """Split a pair's columns, and return the rows' shares at its knots too.

    What is left is at the pair's knots, and what is moved is in each axis's bins.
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
    cross = a @ shares @ b.T
    gram = np.block(
        [[a * shares.sum(1) @ a.T, cross], [cross.T, b * shares.sum(0) @ b.T]]
    )
    sums = np.vstack(
        [a @ (left * (right @ shares.T)).T, b @ (right * (left @ shares)).T]
    )
    solved = np.linalg.solve(gram + _RIDGE * np.eye(len(gram)), sums)
    moved = [solved[: len(a)].T @ a, solved[len(a) :].T @ b]
    own = left[:, :, None] * right[:, None] - moved[0][:, :, None] - moved[1][:, None]
    in_bins = [
        interpolate(v.T, f.places).T for v, f in zip(moved, factors, strict=True)
    ]
    return own.reshape(len(own), -1), in_bins, shares


def _variances(pieces: Sequence[_Piece], shares: Array, bands: Bands) -> Array:
    """Return the posterior variance of a centred term in each cell, for each output."""
    total = np.zeros((len(shares), 1)) + bands.level_variances
    dense = [piece for piece in pieces if not sparse.issparse(piece.values)]
    for columns, values in pieces:
        if sparse.issparse(values):
            total += values.power(2).T @ bands.variances(columns).T * bands.dispersions
    if dense:
        values = np.vstack([piece.values for piece in dense])
        values = values - values @ shares[:, None]
        covariance = bands.covariance(
            np.concatenate([piece.columns for piece in dense])
        )
        total += ((covariance @ values) * values).sum(axis=1).T.clip(
            0
        ) * bands.dispersions
    return np.asarray(total)
