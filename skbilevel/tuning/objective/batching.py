"""Which folds are solved together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby, pairwise

from skbilevel.linear.grams import MAX_MODELS
from skbilevel.tuning.data.folds import Fold


def batch_folds(folds: Sequence[Fold], is_quadratic: bool) -> list[list[Fold]]:
    """Group the folds that share their rows and penalties, as evenly as can be.

    The data alone decide, so the answer does not depend on ``n_jobs``.
    """
    batches: list[list[Fold]] = []
    runs = groupby(
        folds, lambda f: (f.train, f.test, f.penalties.shares.tobytes(), id(f.hessian))
    )
    for (rows, *_), run in runs:
        alike = list(run)
        # One pass makes the Gram matrices of many folds, and no other is needed.
        is_one = is_quadratic and rows.design.is_narrow
        # A sparse solve makes no Gram matrix of all the columns, so more folds fit.
        is_one |= (
            alike[0].penalties.has_kinks
            and rows.is_small
            and len(alike) * rows.target.size <= rows.max_margins
            and len(alike) * len(rows.target) * rows.design.n_columns
            <= rows.max_margins
        )
        size = max(rows.models_per_pass, MAX_MODELS) if is_one else rows.models_per_pass
        count = math.ceil(len(alike) / size)
        cuts = [math.ceil(len(alike) * i / count) for i in range(count + 1)]
        batches += [alike[start:end] for start, end in pairwise(cuts)]
    return batches
