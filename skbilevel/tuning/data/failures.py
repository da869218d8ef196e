"""Folds that cannot be fitted, treated as ``error_score`` says."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping

import numpy as np
from sklearn.exceptions import FitFailedWarning

from skbilevel.tuning.data.folds import Fold, usable
from skbilevel.tuning.protocols import ErrorScore


def sort_out(
    folds: Iterable[Fold], errors: Mapping[int, Exception], error_score: ErrorScore
) -> tuple[list[Fold], dict[int, Exception]]:
    """Return the folds that can score a model, and the errors of those that failed."""
    fitted, failed = [], dict(errors)
    for fold in folds:
        if _has_one_class(fold):
            failed[fold.number] = ValueError(
                f"The training rows of split {fold.number} have only one class of "
                "positive weight; a classifier needs at least two. Shuffle or "
                "stratify the rows, or use fewer splits."
            )
        else:
            fitted.append(fold)
    if failed:
        _report(dict(sorted(failed.items())), len(fitted), error_score)
    return usable(fitted), failed


def _has_one_class(fold: Fold) -> bool:
    if fold.train.codes is None:
        return False
    totals = np.bincount(fold.train.codes, fold.train_weights.to_array())
    return bool(np.count_nonzero(totals) == 1)


def _report(
    errors: dict[int, Exception], n_fitted: int, error_score: ErrorScore
) -> None:
    first = next(iter(errors.values()))
    if error_score == "raise":
        raise first
    cause = f"{type(first).__name__}: {first}"
    if not n_fitted:
        raise ValueError(f"All the {len(errors)} fits failed. {cause}") from first
    warnings.warn(
        f"{len(errors)} fits failed out of a total of {len(errors) + n_fitted}. The "
        f"search uses the other splits, and gives the splits {list(errors)} the score "
        f"{error_score}. To debug them, set error_score='raise'. The first error was "
        f"{cause}",
        FitFailedWarning,
        stacklevel=2,
    )
