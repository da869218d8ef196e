"""Folds that a search makes itself, where `cv` gives it only one model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbilevel.linear.design import Design
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.dataset import Splits
from skbilevel.tuning.data.fold_weights import FoldWeights
from skbilevel.tuning.data.folds import Fold, usable
from skbilevel.tuning.data.rows import Rows
from skbilevel.tuning.data.training_set import TrainingSet
from skbilevel.tuning.hyperparameters.feature_groups import group_by_label
from skbilevel.tuning.hyperparameters.penalty_map import PenaltyMap
from skbilevel.tuning.protocols import Table

#: The number of the folds that a search makes itself, as for scikit-learn's ``cv``.
N_FOLDS = 5
# With fewer distinct rows than this, each must train the models that predict its like.
_MIN_DISTINCT_ROWS = 25
# Values that differ by less than this share of their spread differ only by rounding.
_ROUNDING = 1e-10


def distinct_ranks(values: Array) -> Array:
    """Return each value's rank among the distinct ones, which starts at 0."""
    order = np.argsort(values, kind="stable")
    ordered = values[order]
    limit = _ROUNDING * np.median(np.abs(ordered)) if len(values) else 0.0
    ranks = np.zeros(len(values), np.intp)
    ranks[order[1:]] = np.cumsum(np.diff(ordered) > limit)
    return ranks


def project_features(design: Design) -> Array:
    """Return a fixed projection of each row's features, which only equal ones share."""
    direction = np.random.default_rng(0).random((1, design.n_columns, 1))
    return np.asarray(design.margins(direction)[0, 0])


def project(rows: Rows) -> Array:
    """Return a fixed projection of each row's values, which only its copies share."""
    keys = project_features(rows.design)
    return np.asarray(keys + rows.target[0] if rows.codes is None else keys)


def weight_per_row(folds: list[Fold]) -> float:
    """Return the mean weight of a held-out row, whose copies count with it as one."""
    keys = {rows: project(rows) + rows.target[0] for rows in {f.test for f in folds}}
    total = n_distinct = 0
    for fold in folds:
        weights = fold.test_weights.to_array()
        total += weights.sum()
        n_distinct += 1 + distinct_ranks(keys[fold.test][weights > 0]).max()
    return float(total / n_distinct)


def _deal(rows: Rows, n_folds: int) -> Array:
    """Deal each class's rows out in the order of their projections.

    So the folds do not depend on the order of the rows, and copies stay together.
    """
    keys = project(rows)
    turns = np.zeros(len(keys), np.intp)
    codes = np.zeros_like(turns) if rows.codes is None else rows.codes
    for code in np.unique(codes):
        (members,) = np.nonzero((codes == code) & (rows.weights > 0))
        ranks = distinct_ranks(keys[members])
        if ranks.max(initial=0) < _MIN_DISTINCT_ROWS:
            ranks = np.argsort(np.argsort(ranks, kind="stable"))
        turns[members] = ranks % n_folds
    return turns


def deal_folds(training: TrainingSet, rows: Rows, penalties: PenaltyMap) -> list[Fold]:
    """Return folds of the training set, on its `rows` with perhaps fewer columns."""
    turns, weights = _deal(training.rows, N_FOLDS), training.rows.weights
    folds = [
        training.split(k, turns != k, turns == k, weights).if_usable()
        for k in range(N_FOLDS)
    ]
    kept = [fold for fold in folds if fold]
    if not kept:
        # With a row or so to each class, one model trains on all and tests all.
        whole = training.split(0, turns >= 0, turns >= 0, weights)
        kept = [replace(whole, test_weights=whole.train_weights)]
    return [replace(fold, train=rows, test=rows, penalties=penalties) for fold in kept]


def deal_trusted_rows(splits: Splits, n_folds: int) -> Splits:
    """Add the held-out set to the training rows, and make folds of that set alone.

    Each fold trains on all the other rows, and on the trusted rows that it does not
    hold out.
    """
    (whole,), features = splits.folds, splits.features[0]
    assert features.X_test is not None, "there is a held-out set"
    training = splits.training.with_rows(features.X_test, whole.test)
    trusted = replace(whole.test, design=training.rows.design.on(features.X_test))
    turns, others = _deal(trusted, n_folds), np.ones(len(whole.train.index), bool)
    folds, by_fold = [], {}
    for k, turn in enumerate(np.unique(turns[trusted.weights > 0])):
        train = np.append(others, turns != turn)
        folds.append(
            replace(
                training.split(k, train, ~train, training.rows.weights),
                test=trusted,
                test_weights=FoldWeights(turns == turn).times(trusted.weights),
                penalties=whole.penalties,
            )
        )
        by_fold[k] = features._replace(held_out=np.flatnonzero(turns == turn))
    return Splits(training, splits.preprocessor, usable(folds), by_fold, {}, len(folds))


def shuffled_folds(
    n_folds: int, weights: Array, codes: Array | None, groups: Table | None, seed: int
) -> tuple[Array, int]:
    """Deal out the rows of each class, or else whole groups, in a random order.

    Returns each row's fold, and the number of rows or groups. Unlike scikit-learn's
    splitters, it skips rows of no weight and takes classes of any size.
    """
    rng, (used,) = np.random.default_rng(seed), np.nonzero(weights > 0)
    if groups is None:
        order, turns = rng.permutation(used), np.zeros(len(weights), np.intp)
        if codes is not None:
            order = order[np.argsort(codes[order], kind="stable")]
        turns[order] = np.arange(len(used)) % n_folds
        return turns, len(used)
    labels = np.asarray(groups, dtype=object)
    if labels.shape != weights.shape or any(map(_is_missing, set(labels))):
        raise ValueError(
            f"groups must hold one label for each of the {len(weights)} rows of X, and "
            "none may be missing."
        )
    index = group_by_label("groups", labels, len(weights), "row").index
    sizes = np.bincount(index, weights > 0)
    if np.count_nonzero(sizes) < 2:
        raise ValueError("groups has only one group, so none can be held out; omit it.")
    # The largest groups come first, so that the folds are about equal.
    order = rng.permutation(len(sizes))
    order = order[np.argsort(-sizes[order], kind="stable")]
    return np.argsort(order)[index] % n_folds, int(np.count_nonzero(sizes))


def _is_missing(label: object) -> bool:
    # NaN does not equal itself, and pandas' NA answers with NA.
    return label is None or str(label == label) != "True"
