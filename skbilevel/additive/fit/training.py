"""One call of an additive estimator's ``fit``, from its arguments to its attributes."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy.special import logsumexp
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_consistent_length

from skbilevel.additive.binned.binning import BinnedTable, PartKey
from skbilevel.additive.binned.constraints import read_offset, read_signs, signs_of_axes
from skbilevel.additive.binned.model import Model
from skbilevel.additive.columns.options import position_of, read_pairs
from skbilevel.additive.features import AdditiveFeatures
from skbilevel.additive.fit.description import describe
from skbilevel.additive.fit.fitting import fit_model
from skbilevel.additive.fit.folds import make_splits
from skbilevel.additive.fit.groups import (
    are_held_out,
    read_groups,
    runs_in_time,
    with_group_effects,
)
from skbilevel.additive.fit.growth import Trial
from skbilevel.additive.fit.pilot import start
from skbilevel.additive.fit.selection import Selection
from skbilevel.linear.binned import BinnedDesign, BinnedMatrix
from skbilevel.linear.family import Family, Link
from skbilevel.linear.losses import ConvexLoss
from skbilevel.optim.arrays import Array
from skbilevel.optim.methods import get_backend
from skbilevel.optim.settings import check_count, make_rng
from skbilevel.progress import open_bar
from skbilevel.tables.column import NUMBERS
from skbilevel.tables.schema import Field
from skbilevel.tuning.data.rows import Rows, encode_target
from skbilevel.tuning.data.validation import read_classes, read_target, read_weights
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.model.preprocessor import input_names
from skbilevel.tuning.model.term_makers import PAIR
from skbilevel.tuning.objective.criteria import read_criterion
from skbilevel.tuning.outer.options import OuterOptions
from skbilevel.tuning.parallel import Workers, blas_threads, open_workers
from skbilevel.tuning.protocols import Table

# The settings that the estimators share with the transformer.
_OF_COLUMNS = (
    "linear",
    "categorical",
    "cyclic",
    "n_basis",
    "max_categories",
    "weight_type",
    "special_values",
)
# An exposure is taken to be within this many e-folds of 1, so that sums stay finite.
_MAX_LOG = 100.0
# An offset that spans so many e-folds and multiplies the loss by so much is a mistake.
_WIDE_OFFSET, _WORSE_OFFSET = 15.0, 5.0


def train(
    estimator: BaseEstimator,
    spec: ModelSpec,
    X: Table,
    y: Table,
    sample_weight: Table | None,
    groups: Table | None,
) -> tuple[dict[str, Any], list[Warning]]:
    """Return the fitted attributes, and the warnings."""
    check_count("max_iter", estimator.max_iter, at_least=0)
    if not isinstance(estimator.verbose, bool):
        check_count("verbose", estimator.verbose, at_least=0, optional=False)
    backend, rng = get_backend(estimator.backend), make_rng(estimator.random_state)
    seed = 0 if estimator.random_state is None else int(rng.integers(2**32))
    target = read_target(spec, y)
    check_consistent_length(X, target)
    if getattr(groups, "shape", ())[1:] == (1,):  # such as a frame of one column
        groups = np.asarray(groups)[:, 0]
    weights = read_weights("sample_weight", sample_weight, len(target))
    if np.count_nonzero(weights) < 2:
        raise ValueError("X has only 1 sample of positive weight; folds need more.")
    classes = read_classes(spec, target, weights)
    loss = spec.convex_loss(0 if classes is None else len(classes))
    bar_of = open_bar(estimator.verbose, type(estimator).__name__)
    with (
        open_workers(estimator.n_jobs) as workers,
        workers.threads() as threads,
        bar_of as bar,
    ):
        names = input_names(estimator)
        signs = read_signs(estimator.monotonic_cst, names)
        given = None if sample_weight is None else weights
        table, attributes, notes = _bin(
            estimator, loss.family, X, given, names, signs, workers
        )
        named, max_pairs = _read_interactions(
            estimator.interactions, table, names, notes
        )
        design = BinnedDesign(
            BinnedMatrix(table.codes, [*table.mains.values()], threads), True
        )
        encoded, codes = encode_target(loss, classes, target)
        offset, level = _centred_offset(X, attributes, weights, classes)
        index = np.arange(len(weights))
        rows = Rows(design, encoded, weights, codes, index, offset=offset)
        _check_offset_scale(rows, loss)
        signs = signs_of_axes(signs, table, names, len(encoded))
        model = Model(table, rows, loss, weights, signs=signs)
        with blas_threads(rows.is_small):
            model, pilot, bounds = start(model, spec.open_loss, estimator.weight_type)
            model = replace(model, counts=pilot.meaning.counts(rows))
            splits = make_splits(estimator.cv, X, target, groups, model, seed)
            numbers = read_groups(groups, weights)
            is_grouped = numbers is not None and are_held_out(numbers, splits, weights)
            trial = Trial(
                splits,
                numbers if is_grouped else None,
                read_criterion("auto", model.loss, len(encoded), spec.is_classifier),
                OuterOptions(backend, None, None, estimator.max_iter, 0.0, rng, bar),
                workers,
            )
            report = bar.count if bar else lambda: None
            selection = Selection(pilot, bounds, named, max_pairs, report)
            models = _candidates(model, selection, trial.groups, estimator.weight_type)
            fitted = fit_model(models, trial, spec.open_loss)
            numbers = runs_in_time(splits) if numbers is None else numbers
            attributes |= describe(
                fitted, names, spec.is_classifier, numbers, is_grouped
            )
    attributes["term_intercept_"] -= level
    result = fitted.held_out.verdict.result
    attributes |= {
        "best_score_": -fitted.held_out.verdict.criterion,
        "_finds_pairs_": not named,
        "n_splits_": fitted.held_out.n_splits,
        "n_iter_": max(result.n_iter, 1),
    }
    attributes |= (
        {"_is_flat_": target.ndim == 1} if classes is None else {"classes_": classes}
    )
    attributes["loss_"] = fitted.loss or spec.loss
    messages: list[Warning] = [UserWarning(note) for note in notes]
    if not result.success and estimator.max_iter != 0:
        messages.append(ConvergenceWarning(f"The search fell short. {result.message}"))
    if not fitted.is_converged:
        remedy = "Allow fewer interactions, or lower max_categories"
        messages.append(ConvergenceWarning(f"The last fit did not converge. {remedy}."))
    return attributes, messages


def _candidates(
    model: Model, selection: Selection, groups: Array | None, weight_type: str
) -> list[tuple[Model, Selection]]:
    """Return the model, and then any with an effect for each group."""
    model, *others = [model] if groups is None else with_group_effects(model, groups)
    found = [(model, selection)]
    for other in others:
        _, pilot, bounds = start(other, None, weight_type)
        found.append((other, replace(selection, pilot=pilot, bounds=bounds)))
    return found


def _centred_offset(
    X: Table, attributes: dict[str, Any], weights: Array, classes: Array | None
) -> tuple[Array | None, float]:
    """Return any offset less its mean, and the mean, which the intercept takes."""
    if (position := attributes["_offset_"]) is None:
        return None, 0.0
    if classes is not None and len(classes) > 2:
        raise ValueError(
            "offset would add the same to every class's margin, which changes nothing; "
            "leave it out, or fit one class against the rest."
        )
    offset = read_offset(X, position, Field(**attributes["_fields_"][position]))
    level = float(np.average(offset, weights=weights))
    return offset - level, level


def _check_offset_scale(rows: Rows, loss: ConvexLoss) -> None:
    """Refuse an exposure in the place of its logarithm, under which a fit stalls."""
    offset, is_used = rows.offset, rows.weights > 0
    if offset is None or loss.family.link is not Link.LOG:
        return
    offset, weights = offset[is_used], rows.weights[is_used]
    if (span := float(np.ptp(offset))) < _WIDE_OFFSET:
        return
    # Without the offset, and with it, each at the level that gives y its total.
    target, losses = rows.target[:, is_used], []
    for own in (0 * offset, offset):
        level = np.log(target @ weights)[:, None] - logsumexp(own, b=weights)
        with np.errstate(over="ignore", invalid="ignore"):
            losses.append(loss.value((own + level)[None], target)[0] @ weights)
    if not losses[1] <= _WORSE_OFFSET * losses[0]:
        raise ValueError(
            f"offset spans {span:.3g} on the scale of the logarithm of y, and fits far "
            "worse than none. If its column is an exposure, pass the logarithm of that."
        )


def _bin(
    estimator: BaseEstimator,
    family: Family,
    X: Table,
    weights: Array | None,
    names: Sequence[str],
    monotone: Container[int],
    workers: Workers,
) -> tuple[BinnedTable, dict[str, Any], list[str]]:
    """Return the bins, the attributes that read new rows, and any warnings."""
    offset = estimator.offset
    offset = None if offset is None else position_of("offset", offset, names)
    if offset in monotone:
        raise ValueError(
            "monotonic_cst names the offset, which has no term; leave it out."
        )
    if offset is not None and family.power:
        # The bases then are those of the equivalent model of a rate, in which a row
        # has the weight exposure ** (2 - power).
        logs = (2 - family.power) * read_offset(
            X, offset, Field(names[offset], NUMBERS)
        )
        weights = np.exp(logs.clip(-_MAX_LOG, _MAX_LOG)) * (
            1.0 if weights is None else weights
        )
    features = AdditiveFeatures(
        **{name: getattr(estimator, name) for name in _OF_COLUMNS}
    )
    learned, specs = features._learn(X, weights, monotone=monotone, offset=offset)
    if not learned.terms:
        raise ValueError(
            "No column of X gives a term: each is constant, empty or an identifier. "
            "Check the columns, and that the rows have positive weights."
        )
    table = BinnedTable.of(learned, specs, weights, workers)
    attributes = {
        "schema_": features.schema_
        | ({} if offset is None else {names[offset]: "offset"}),
        "_offset_": offset,
        "_fields_": features._fields,
        "_blank_shares_": learned.blank_shares,
        "_axes_": [vars(axis) for axis in table.axes],
    }
    return table, attributes, learned.messages


def _read_interactions(
    interactions: Any, table: BinnedTable, names: Sequence[str], notes: list[str]
) -> tuple[list[PartKey], float]:
    """Return the pairs that are named, and the most pairs that the model may have."""
    if isinstance(interactions, str) and interactions == "auto":
        return [], np.inf
    if isinstance(interactions, Integral) and not isinstance(interactions, bool):
        check_count("interactions", interactions, at_least=0)
        return [], int(interactions)
    if interactions is None or isinstance(interactions, str | float | bool):
        raise ValueError(
            "interactions must be 'auto', the most pairs to find (0 for none), or a "
            f"list of pairs of columns; got {interactions!r}."
        )
    # A column stands for its first term, and the cycles of dates follow the columns.
    axes = {term.name(names): j for j, term in enumerate(table.terms)}
    cycles = [name for name in axes if name not in names]
    known, pairs = [*names, *cycles], []
    for positions in read_pairs(interactions, names, cycles):
        first, second = (known[j] for j in positions)
        if first in axes and second in axes:
            pairs.append(PartKey((axes[first], axes[second]), PAIR))
        else:
            notes.append(
                f"interactions names {first!r} and {second!r}, but one of them gives "
                "no term, so that pair is left out."
            )
    return pairs, len(pairs)
