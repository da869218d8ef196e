"""What each term of a fitted additive model contributes, and how surely."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skbilevel.linear.bands import Bands
from skbilevel.optim.arrays import Array, Matrix
from skbilevel.tuning.data.rows import Rows
from skbilevel.tuning.model.term_makers import LEVELS, Part

# A wider term keeps only its variances, or it would take megabytes of a stored model.
_MAX_COVARIANCE_SIDE = 512
# Rows are made dense in blocks of about this many values.
_BLOCK = 2**20


@dataclass(frozen=True, eq=False)
class FittedTerm:
    """One term. A search holds it as a plain dict, which any release can read."""

    #: Its columns in the design, and their means over the training rows.
    index: Array
    means: Array
    #: Of shape (n_columns, n_outputs).
    coef: Array
    #: Of shape (1 or n_outputs, n_columns, n_columns), or the diagonal of that.
    covariance: Array
    #: Each output's multiple of `covariance`, and the variance of its mean margin.
    dispersions: Array
    level_variances: Array
    #: As in `Part`, but with the kind of each of its columns.
    kinds: list[str]
    columns: list[str]
    cycle: list[float]
    #: For a term of levels, each output's variance of a level that has no column.
    unseen_variances: Array | float = 0.0

    def stored(self) -> dict[str, Any]:
        """Return the keywords from which it can be made again."""
        return asdict(self)

    def contributions(self, design: Matrix) -> Array:
        """Return its share of the margins, of shape (n_rows, n_outputs)."""
        return np.asarray(self._own(design) @ self.coef - self.means @ self.coef)

    def deviations(self, design: Matrix) -> Array:
        """Return the posterior standard deviations of `contributions`.

        As Marra and Wood advise, they include that of the model's mean. Otherwise a
        band would shrink to a point where a line crosses zero.
        """
        variances, is_unseen = [], []
        for block in _dense_blocks(self._own(design)):
            is_unseen.append(~block.any(axis=1, keepdims=True))
            centred = block - self.means
            if self.covariance.ndim == 2:
                variances.append(np.square(centred) @ self.covariance.T)
            else:
                variances.append(((centred @ self.covariance) * centred).sum(axis=2).T)
        own = np.maximum(np.vstack(variances), 0) * self.dispersions
        own += np.vstack(is_unseen) * self.unseen_variances
        return np.asarray(np.sqrt(own + self.level_variances))

    def _own(self, design: Matrix) -> Matrix:
        first, last = self.index[0], self.index[-1]
        is_run = last - first + 1 == len(self.index)
        return design[:, slice(first, last + 1) if is_run else self.index]


def _dense_blocks(matrix: Matrix) -> Iterator[Array]:
    height = max(_BLOCK // matrix.shape[1], 1)
    rows = sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix
    for top in range(0, matrix.shape[0], height):
        block: Any = rows[top : top + height]
        yield block.toarray() if sparse.issparse(block) else block


def by_columns(design: Matrix) -> Matrix:
    """Return a design from which columns are cheap to take."""
    return sparse.csc_array(design) if sparse.issparse(design) else design


def term_attributes(
    parts: Sequence[Part], rows: Rows, coef: Array, dof: Array, bands: Bands
) -> dict[str, object]:
    """Return the fitted attributes of the terms, the most important first."""
    members = defaultdict(list)
    for column, part in enumerate(parts):
        members[part.term].append(column)
    design, shares = rows.design, rows.weights / rows.weights.sum()
    means = design.with_intercept().centred(rows.weights).offset
    terms = {
        name: _fitted_term(
            [parts[j] for j in index], np.array(index), means, coef, bands
        )
        for name, index in members.items()
    }
    matrix = by_columns(design.matrix)
    importances = {
        name: float(
            np.sqrt(shares @ np.square(term.contributions(matrix)).mean(axis=1))
        )
        for name, term in terms.items()
    }
    names = sorted(terms, key=lambda name: -importances[name])
    slopes, intercepts = design.unpack(coef)
    intercepts = intercepts + slopes @ means
    return {
        "term_importances_": {name: importances[name] for name in names},
        "term_dof_": {name: float(dof[terms[name].index].sum()) for name in names},
        "term_intercept_": intercepts if len(intercepts) > 1 else float(intercepts[0]),
        "_terms_": {name: terms[name].stored() for name in names},
    }


def _fitted_term(
    parts: Sequence[Part], index: Array, means: Array, coef: Array, bands: Bands
) -> FittedTerm:
    is_narrow = len(index) <= _MAX_COVARIANCE_SIDE
    kinds = [part.kind for part in parts]
    return FittedTerm(
        index,
        means[index],
        coef[index],
        bands.covariance(index) if is_narrow else bands.variances(index),
        bands.dispersions,
        bands.level_variances,
        kinds,
        list(parts[0].columns),
        list(parts[0].cycle or ()),
        bands.spread(index) if set(kinds) == {LEVELS} else 0.0,
    )


def by_name(names: Iterable[str], values: Iterable[Array]) -> dict[str, Array]:
    """Name arrays of shape (n_rows, n_outputs), and flatten those of one output."""
    return {
        name: each[:, 0] if each.shape[1] == 1 else each
        for name, each in zip(names, values, strict=True)
    }
