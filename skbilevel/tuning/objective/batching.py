"""Which folds are solved together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby, pairwise

from skbilevel.tuning.data.folds import Fold


def batch_folds(folds: Sequence[Fold], is_quadratic: bool) -> list[list[Fold]]:
    """Group the folds that share their rows, as evenly as can be.

    The data alone decide, so the answer does not depend on ``n_jobs``.
    """
    batches: list[list[Fold]] = []
    for (rows, _), run in groupby(folds, lambda fold: (fold.train, fold.test)):
        alike = list(run)
        # One pass makes the Gram matrices of all folds, and no other is needed.
        is_one = is_quadratic and rows.design.is_narrow
        count = 1 if is_one else math.ceil(len(alike) / rows.models_per_pass)
        cuts = [math.ceil(len(alike) * i / count) for i in range(count + 1)]
        batches += [alike[start:end] for start, end in pairwise(cuts)]
    return batches
