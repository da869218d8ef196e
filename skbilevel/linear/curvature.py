"""The Hessian of a weighted sum of losses, in each form that a solver needs.

It is the sum over the rows of ``weight * kron(outer(row, row), A)``, with A the loss's
Hessian in the row's margins. A is diagonal unless the loss is a softmax. Then it is
``diag(p) - outer(p, p)``, which is also a sum over the pairs of classes: each pair
curves the difference of its two margins by the product of their probabilities.

Coefficients are numbered as in the flattened array of shape (n_columns, n_outputs).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, cycle, pairwise, starmap

import numpy as np

from skbilevel.linear.design import Design
from skbilevel.linear.float32 import Float32Design
from skbilevel.linear.grams import Grams, triangle
from skbilevel.linear.losses import ConvexLoss
from skbilevel.optim.arrays import Array

#: Saturated rows must not leave the intercept without any curvature.
MIN_CURVATURE = 1e-14
# Rows are summed in blocks of about this many values. Each block costs a sweep over the
# result, which is negligible with no fewer rows than this.
_BLOCK = 2**18
_MIN_HEIGHT = 256
# The products of columns are formed in blocks of this many, which stay in cache.
_PRODUCT_BLOCK = 2**16


@dataclass(frozen=True, eq=False)
class Curvature:
    """The Hessians of a stack of models, without their penalty."""

    design: Design
    loss: ConvexLoss
    #: What `ConvexLoss.curvature` gives: (n_models, n_outputs or 1, n_rows).
    values: Array
    #: Of shape (n_models, n_rows).
    weights: Array
    n_outputs: int

    @cached_property
    def row_diagonals(self) -> Array:
        """The diagonal of each row's A, raised to `MIN_CURVATURE`."""
        return np.maximum(self.loss.diagonal(self.values), MIN_CURVATURE)

    @cached_property
    def weighted(self) -> Array:
        """Those diagonals times the rows' weights."""
        return np.asarray(self.row_diagonals * self.weights[:, None])

    def times(self, vector: Array, rough: Float32Design | None = None) -> Array:
        """Multiply by `vector`, perhaps with a copy of the design in float32."""
        return (rough or self.design).pull_back(self.response(vector, rough))

    def response(self, vector: Array, rough: Float32Design | None = None) -> Array:
        """Return how the gradient in the margins changes along `vector`."""
        margins = (rough or self.design).margins(vector)
        response = self.loss.apply_curvature(self.values, margins)
        response *= self.weights[:, None]
        return response

    def diagonal(self) -> Array:
        """Return a single model's diagonal, of shape (n_outputs or 1, n_columns)."""
        (weighted,) = self.weighted
        diagonal = np.empty((len(weighted), self.design.n_columns))
        diagonal[:, -1] = weighted.sum(axis=1)  # the intercept's, if there is one
        diagonal[:, : self.design.n_features] = self.design.moment(weighted, 2)
        return diagonal

    def block(self, index: Array) -> Array:
        """Return a single model's Hessian in some coefficients, from dense rows.

        `index` is in order, and the result has the precision of `values`.
        """
        (values,), (weights,), side = self.values, self.weights, len(index)
        columns, outputs = np.divmod(index, self.n_outputs)
        distinct, places = np.unique(columns, return_inverse=True)
        # Until the end, the coefficients are in the order of their outputs.
        order = np.argsort(outputs, kind="stable")
        ends = np.searchsorted(outputs[order], np.arange(self.n_outputs + 1))
        spans, places = list(starmap(slice, pairwise(ends))), places[order]
        matrix = np.zeros((side, side), values.dtype)
        within = [matrix[span, span].copy() for span in spans]
        is_other = 1 - np.eye(self.n_outputs, dtype=values.dtype)
        used, height = np.flatnonzero(weights), max(_BLOCK // side, _MIN_HEIGHT)
        for top in range(0, len(used), height):
            part = slice(top, top + height)
            rows = part if len(used) == len(weights) else used[part]
            features = self.design.transposed(rows, distinct, values.dtype)
            by_output = [
                features if len(gram) == len(distinct) else features[places[span]]
                for span, gram in zip(spans, within, strict=True)
            ]
            diagonals = values[:, rows]
            if self.loss.is_redundant:
                rooted = np.empty((side, features.shape[1]), values.dtype)
                roots = diagonals * np.sqrt(weights[rows])
                for span, own, root in zip(spans, by_output, roots, strict=True):
                    np.multiply(own, root, out=rooted[span])
                matrix -= rooted @ rooted.T
                # The sum of the other probabilities has the digits that 1 - p lacks.
                diagonals = diagonals * (is_other @ diagonals)
            roots = np.sqrt(diagonals * weights[rows])
            for gram, own, root in zip(within, by_output, cycle(roots)):
                rooted = own * root
                gram += rooted @ rooted.T
        if self.n_outputs == 1:
            return within[0]
        for span, gram in zip(spans, within, strict=True):
            matrix[span, span] = gram
        back = np.argsort(order)
        return matrix.take(back, 0).take(back, 1)

    def matrices(self) -> Array:
        """Return the whole Hessians from Gram matrices, so that X may stay sparse.

        The shape is (n_models, n_columns, n_outputs, n_columns, n_outputs).
        """
        grams, side = Grams(self.design, self.weights), self.design.n_columns
        values, weights, n_outputs = self.values, self.weights, self.n_outputs
        if not self.loss.is_redundant:
            matrices = np.zeros((len(weights), side, n_outputs, side, n_outputs))
            by_output = [grams.exact(own * weights) for own in values.swapaxes(0, 1)]
            for output, gram in zip(range(n_outputs), cycle(by_output)):
                matrices[:, :, output, :, output] = gram
            return matrices
        (left, right), places = triangle(side)
        pairs = np.zeros((len(weights), n_outputs, n_outputs, len(left)))
        for first, second in combinations(range(n_outputs), 2):
            gram = grams.exact(values[:, first] * values[:, second] * weights)
            pairs[:, first, second] = gram[:, left, right]
        return np.stack([_sum_of_pairs(own, places) for own in pairs])

    def likely_pairs(self, is_likely: Array, dtype: type) -> Array:
        """Return a softmax's `matrices`, less the pairs of two unlikely classes.

        `is_likely` marks some classes of each row, and has the shape of `values`. With
        few of them, all the pairs cost about as much as a Gram matrix for each class.
        """
        design, n_classes, matrices = self.design, self.n_outputs, []
        (left, right), places = triangle(design.n_columns)
        height = max(_PRODUCT_BLOCK // len(left), 4 * n_classes)
        columns = np.arange(design.n_columns)
        for model, probabilities in enumerate(self.values):
            pairs: Array = np.zeros((n_classes, n_classes, len(left)), dtype)
            for first, mask in enumerate(is_likely[model]):
                rows = np.flatnonzero(mask)
                own: Array = probabilities.take(rows, axis=1).astype(dtype, copy=False)
                # A pair belongs to its likelier class, and in a tie to the later one.
                is_less = own < own[first]
                is_less[:first] = own[:first] <= own[first]
                own *= is_less * (own[first] * self.weights[model, rows].astype(dtype))
                features = design.transposed(rows, columns, dtype)
                for top in range(0, len(rows), height):
                    part = features[:, top : top + height]
                    products = part[left]
                    products *= part[right]
                    pairs[first] += own[:, top : top + height] @ products.T
            matrices.append(_sum_of_pairs(pairs, places))
        return np.stack(matrices)


def _sum_of_pairs(pairs: Array, places: Array) -> Array:
    """Return a softmax's Hessian, given the triangles of the pairs' Gram matrices.

    A pair's is the sum of its entries in `pairs` under both orders of its classes.
    """
    blocks = -pairs
    blocks -= pairs.swapaxes(0, 1)
    np.einsum("kkp->kp", blocks)[:] = -blocks.sum(axis=1)
    return np.ascontiguousarray(blocks.transpose(2, 0, 1))[places].swapaxes(1, 2)
