"""Follows the terms of an additive model through the steps of a pipeline."""

from __future__ import annotations

from collections import UserList
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import FeatureUnion

from skbilevel.optim.arrays import Array
from skbilevel.tuning.model.pipeline import is_sampler, steps_of
from skbilevel.tuning.model.term_makers import BLOCK, Part, TermMaker, term_makers


class UntraceableTermsError(ValueError):
    """A step mixes the columns of different terms."""


def trace_terms(
    steps: Sequence[BaseEstimator], names: Array | None
) -> list[Part] | None:
    """Return the part of each column that fitted steps make, if any makes terms."""
    parts = None
    for step in steps:
        names = getattr(step, "feature_names_in_", names)
        own = _own_parts(step, names)
        if own is None and parts is not None:
            own = _pass_on(step, parts, names)
        parts = own
        if step is not steps[-1]:
            names = _names_out(step, names)
    return parts


def makes_terms(estimator: BaseEstimator) -> bool:
    """Tell whether an `AdditiveFeatures` is among the steps, however deep."""
    return any(term_makers(estimator))


def _names_out(step: BaseEstimator, names: Array | None) -> Array | None:
    try:
        return np.asarray(step.get_feature_names_out(names))
    except (AttributeError, ValueError):
        return None


def _own_parts(step: BaseEstimator, names: Array | None) -> list[Part] | None:
    if isinstance(step, FrozenEstimator):
        return trace_terms(steps_of(step.estimator), names)
    if isinstance(step, TermMaker):
        return step._output_parts(names)
    if not (isinstance(step, ColumnTransformer | FeatureUnion) and makes_terms(step)):
        return None
    parts = []
    for label, block, given, width in _blocks(step, names):
        steps = [each for each in steps_of(block) if not is_sampler(each)]
        own = trace_terms(steps, given) or [Part(label, BLOCK)] * width
        # Columns with no names are numbered afresh in each block.
        parts += [
            part
            if part.columns or part.kind == BLOCK
            else part._replace(term=f"{label}__{part.term}")
            for part in own
        ]
    return parts


def _blocks(
    union: BaseEstimator, names: Array | None
) -> list[tuple[str, BaseEstimator, Array | None, int]]:
    """Return each block's label, transformer, input names and number of outputs."""
    if isinstance(union, ColumnTransformer):
        widths = {
            k: span.stop - span.start for k, span in union.output_indices_.items()
        }
        return [
            (label, block, _select(names, columns), widths[label])
            for label, block, columns in union.transformers_
            if widths[label]
        ]
    blocks = []
    for label, block in union.transformer_list:
        if isinstance(block, str) and block == "drop":
            continue
        made = names if isinstance(block, str) else _names_out(block, names)
        if made is None and not makes_terms(block):
            raise UntraceableTermsError(
                f"The block {label!r} of the FeatureUnion does not name its columns; "
                "give it a get_feature_names_out, or use a ColumnTransformer."
            )
        blocks.append((label, block, names, 0 if made is None else len(made)))
    return blocks


def _select(names: Array | None, columns: Any) -> Array | None:
    """Return the names of columns that are given by position."""
    if isinstance(columns, UserList):  # scikit-learn 1.6 warns if it is indexed
        columns = columns.data
    try:
        return None if names is None else np.atleast_1d(np.asarray(names)[columns])
    except (IndexError, TypeError):  # given by name, so the block gets a frame
        return None


def _pass_on(step: BaseEstimator, parts: list[Part], names: Array | None) -> list[Part]:
    """Follow the columns through a step that rescales them or selects some."""
    if names is None:
        names = np.array([f"x{j}" for j in range(len(parts))], dtype=object)
    if (after := _names_out(step, names)) is None:
        return parts  # the number of columns is checked at the end
    by_name = dict(zip(names, parts, strict=False))
    if isinstance(step, ColumnTransformer):
        after = [n if n in by_name else n.partition("__")[2] for n in after]  # type: ignore[assignment]
    if len(names) != len(parts) or not all(name in by_name for name in after):
        raise mixed_terms_error(type(step).__name__)
    return [by_name[name] for name in after]


def mixed_terms_error(step: str = "A step") -> UntraceableTermsError:
    """Return the error for a step that makes new columns out of the terms'."""
    return UntraceableTermsError(
        f"{step} makes new columns out of those of AdditiveFeatures, so they belong to "
        "no one term. Move it in front of AdditiveFeatures, or tune one penalty."
    )
