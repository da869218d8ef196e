"""The dataset of arrays, sparse matrices and frames that are in this process."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Integral
from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.model_selection import check_cv
from sklearn.utils import check_consistent_length, indexable
from sklearn.utils.validation import validate_data

from skbilevel.optim.arrays import Array, Matrix
from skbilevel.tables.containers import refuse_lazy
from skbilevel.tuning.data.containers import split_rows, take, take_params
from skbilevel.tuning.data.dataset import FitArguments, FoldFeatures, Sample, Splits
from skbilevel.tuning.data.dealing import N_FOLDS, shuffled_folds
from skbilevel.tuning.data.failures import sort_out
from skbilevel.tuning.data.fold_weights import Side
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.data.forward import forward_splits
from skbilevel.tuning.data.one_fit import leaves_one_out, whole_fold
from skbilevel.tuning.data.training_set import TrainingSet
from skbilevel.tuning.data.transformed import PipelineInput, model_input
from skbilevel.tuning.data.validation import (
    compare_targets,
    read_classes,
    read_target,
    read_weights,
    read_xy,
)
from skbilevel.tuning.model.parts import makes_terms
from skbilevel.tuning.model.pipeline import UnsupportedPipelineError, has_preprocessing
from skbilevel.tuning.model.preprocessor import Preprocessor
from skbilevel.tuning.model.term_makers import Schemas, schemas_of
from skbilevel.tuning.parallel import Workers
from skbilevel.tuning.protocols import Params, Table

# Beyond one of these numbers of splits, their features are kept up to the number of
# values beside it (16 MiB, 2 GiB). Otherwise the steps transform X for each solve.
_MAX_KEPT = ((100, 2**21), (20, 2**28))
# Beside its features, a fold keeps about this many values for each row.
_ROW_VALUES = 4


class _Validated(NamedTuple):
    """Rows in the user's containers, and as arrays."""

    given: Sample
    #: None if a pipeline has yet to make the features.
    X: Matrix | None
    y: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class InMemoryDataset:
    """A `Dataset`, whose transformers are fitted for each fold."""

    arguments: FitArguments
    classes: Array | None
    train: _Validated
    #: The rows that the criterion uses: the held-out set, or else the same rows.
    test: _Validated
    splits: list[tuple[Side, Side]]
    pipeline: PipelineInput | None
    is_leave_one_out: bool

    @property
    def y(self) -> Array:
        return self.train.y

    @property
    def weights(self) -> Array:
        return self.train.weights

    @property
    def sources(self) -> Table | None:
        return self.arguments.sources

    @property
    def times(self) -> Array:
        return _times(self.arguments, len(self.y))

    @property
    def n_splits(self) -> int:
        return len(self.y) if self.is_leave_one_out else len(self.splits) or 1

    @property
    def has_validation(self) -> bool:
        return self.arguments.validation is not None

    def attributes(self) -> dict[str, object]:
        recorded = vars(self.arguments.search)
        names = ("n_features_in_", "feature_names_in_")
        return {name: recorded[name] for name in names if name in recorded}

    def test_X(self, number: int) -> Table:
        """Return a copy of a split's held-out rows, as the estimator takes them."""
        train, test = self._rows(number)
        if self.pipeline is None or self.has_validation:
            return take(self.test.given.X, test)
        return self.pipeline.rows_of_X(test, train)

    def test_rows(self, number: int) -> Array:
        """Return the numbers of a split's held-out rows, in X or else in X_val."""
        return self._rows(number)[1]

    def score_arguments(self, scorer: str, rows: Array) -> tuple[Table, Params]:
        """Return some held-out rows' targets, and the other arguments of a scorer."""
        params = self.arguments.metadata.score[scorer]
        if self.has_validation:
            params = {k: v for k, v in params.items() if k != "sample_weight"}
            if self.test.given.weights is not None:
                params["sample_weight"] = self.test.given.weights
        return take(self.test.given.y, rows), take_params(
            params, rows, len(self.test.y)
        )

    def split(self, workers: Workers, refit: bool) -> Splits:
        if self.has_validation:
            return self._hold_out()
        if self.is_leave_one_out:
            training, preprocessor = self._fit_all()
            fold = whole_fold(training, self.test.weights)
            features = {0: FoldFeatures(preprocessor)}
            return Splits(training, preprocessor, [fold], features, {}, self.n_splits)
        if self.pipeline is not None:
            return self._transform_each_fold(workers, refit)
        training, preprocessor = self._fit_all()
        folds = [
            training.split(number, train, test, self.test.weights)
            for number, (train, test) in enumerate(self.splits)
        ]
        features = dict.fromkeys(range(len(folds)), FoldFeatures(preprocessor))
        folds, errors = sort_out(folds, {}, self.arguments.search.error_score)
        return Splits(training, preprocessor, folds, features, errors, self.n_splits)

    def _rows(self, number: int) -> tuple[Array, Array]:
        index = np.arange(len(self.y))
        if self.has_validation or self.is_leave_one_out:
            return index, np.arange(len(self.test.y))
        train, test = self.splits[number]
        return index[train[:]], index[test[:]]

    def _fit_all(self) -> tuple[TrainingSet, Preprocessor]:
        if self.pipeline is not None:
            return self.pipeline.fit(np.arange(len(self.y)))
        arguments, X = self.arguments, self.train.X
        assert X is not None, "without a pipeline, X has been validated"
        names = getattr(arguments.search, "feature_names_in_", None)
        return (
            TrainingSet.encode(arguments.model, self.classes, X, self.y, self.weights),
            Preprocessor(arguments.metadata.estimator, X.shape[1], names),
        )

    def _hold_out(self) -> Splits:
        (training, preprocessor), (_, X, y, weights) = self._fit_all(), self.test
        if X is None:
            with _blaming("X_val"):
                X = model_input(preprocessor.estimator, self.test_X(0))
        fold = training.with_test_rows(
            0, X, y, weights, len(self.y) + np.arange(len(y))
        )
        folds, errors = sort_out([fold], {}, "raise")
        features = {0: FoldFeatures(preprocessor, X)}
        return Splits(training, preprocessor, folds, features, errors, 1)

    def _transform_each_fold(self, workers: Workers, refit: bool) -> Splits:
        whole, schemas = None, None
        if makes_terms(self.arguments.metadata.estimator):
            whole = self._fit_all()
            schemas = schemas_of(whole[1].estimator)
        tasks = [(number, schemas) for number in range(self.n_splits)]
        made = workers.map(self._transform_fold, tasks)
        errors = {k: each for k, each in enumerate(made) if isinstance(each, Exception)}
        done = {
            k: each for k, each in enumerate(made) if not isinstance(each, Exception)
        }
        error_score = self.arguments.search.error_score
        folds, errors = sort_out(
            (each[0] for each in done.values()), errors, error_score
        )
        features = {fold.number: done[fold.number][2] for fold in folds}
        if refit:
            training, preprocessor = whole or self._fit_all()
        else:
            _, training, (preprocessor, *_) = done[folds[0].number]
            training = training.with_total_weight(float(self.weights.sum()))
        folds = [fold.rescale_train(training.scale) for fold in folds]
        return Splits(training, preprocessor, folds, features, errors, self.n_splits)

    def _transform_fold(
        self, number: int, schemas: Schemas | None
    ) -> tuple[Fold, TrainingSet, FoldFeatures] | Exception:
        assert self.pipeline is not None, "else the folds share X"
        train, test = self._rows(number)
        try:
            training, preprocessor = self.pipeline.fit(train, schemas)
            X = model_input(preprocessor.estimator, self.test_X(number))
        except (UnsupportedPipelineError, UnsetMetadataPassedError):
            raise  # these are no fault of the rows
        except Exception as error:
            if self.arguments.search.error_score == "raise":
                raise
            return error
        fold = training.with_test_rows(
            number, X, self.y[test], self.test.weights[test], test
        )
        if self._are_too_many(training) and (
            whole := self.pipeline.on_demand(training, preprocessor, train, test)
        ):
            own = whole.split(number, *self.splits[number], self.test.weights)
            fold = replace(fold, train=own.train, train_weights=own.train_weights)
            training = whole
        return fold, training, FoldFeatures(preprocessor, X)

    def _are_too_many(self, training: TrainingSet) -> bool:
        """Tell whether the splits' features would take too much memory together."""
        values = self.n_splits * (training.rows.design.size + _ROW_VALUES * len(self.y))
        return any(
            self.n_splits > splits and values > most for splits, most in _MAX_KEPT
        )


@contextmanager
def _blaming(arguments: str) -> Iterator[None]:
    try:
        yield
    except UnsupportedPipelineError:
        raise
    except ValueError as error:
        raise ValueError(f"{arguments} is not valid: {error}") from error


def read_in_memory(arguments: FitArguments) -> InMemoryDataset:
    """Validate and split the rows."""
    search, model, spec, X, y, validation, _, metadata, _ = arguments
    train = _validate(arguments, Sample(X, y, metadata.train_weights), "sample_weight")
    classes, n_rows = read_classes(model, train.y, train.weights), len(train.y)
    test, splits, is_one_fit = train, [], False
    if validation is None:
        if metadata.test_weights is not metadata.train_weights:
            weights = read_weights("sample_weight", metadata.test_weights, n_rows)
            test = train._replace(weights=weights)
        is_one_fit = leaves_one_out(arguments, train.X, train.y, train.weights)
        if spec.tunes_recency and isinstance(search.cv, Integral | None):
            n_splits = N_FOLDS if search.cv is None else int(search.cv)
            splits = forward_splits(_times(arguments, n_rows), n_splits)
        elif _has_own_folds(arguments, n_rows):
            # Folds of sorted rows would test how the curves extrapolate.
            n_splits = N_FOLDS if search.cv is None else int(search.cv)
            codes = None if classes is None else classes.searchsorted(train.y)
            groups = metadata.split.get("groups")
            turns = shuffled_folds(n_splits, train.weights, codes, groups, 0)[0]
            splits = [(turns != k, turns == k) for k in range(turns.max() + 1)]
        elif not is_one_fit:
            splitter = check_cv(search.cv, train.y, classifier=model.is_classifier)
            splits = split_rows(splitter, *train.given[:2], n_rows, metadata.split)
    else:
        _check_score_params(metadata.score.values(), n_rows)
        with _blaming("X_val or y_val"):
            test = _validate(arguments, validation, "sample_weight_val")
        compare_targets(train.y, test.y, classes)
    pipeline = _pipeline_input(arguments, classes, train) if train.X is None else None
    return InMemoryDataset(
        arguments, classes, train, test, splits, pipeline, is_one_fit
    )


def _has_own_folds(arguments: FitArguments, n_rows: int) -> bool:
    """Tell whether the terms' penalties are tuned, and `cv` leaves the folds open."""
    cv, penalty = arguments.search.cv, arguments.spec.penalty
    cv = N_FOLDS if cv is None else cv
    is_open = isinstance(cv, Integral) and 2 <= int(cv) <= n_rows
    return is_open and penalty is not None and penalty.kind == "term"


def _times(arguments: FitArguments, n_rows: int) -> Array:
    if arguments.times is None:
        return np.arange(n_rows, dtype=np.float64)
    if len(arguments.times) != n_rows:
        raise ValueError(
            f"times must hold one time for each of the {n_rows} rows of X; got "
            f"{len(arguments.times)}."
        )
    return arguments.times


def _validate(arguments: FitArguments, given: Sample, weights_name: str) -> _Validated:
    search, model, reset = (
        arguments.search,
        arguments.model,
        weights_name == "sample_weight",
    )
    refuse_lazy(given.X, "X" if reset else "X_val")
    if has_preprocessing(search.estimator):
        validate_data(search, given.X, given.y, reset=reset, skip_check_array=True)
        X, y = None, read_target(model, given.y)
        check_consistent_length(given.X, y)
    else:
        X, y = read_xy(search, model, given.X, given.y, reset=reset)
    weights = read_weights(weights_name, given.weights, len(y))
    given_X, given_y = indexable(
        X if sparse.issparse(given.X) and X is not None else given.X, given.y
    )
    return _Validated(Sample(given_X, given_y, given.weights), X, y, weights)


def _check_score_params(by_scorer: Iterable[Params], n_rows: int) -> None:
    for name, values in (item for params in by_scorer for item in params.items()):
        if name != "sample_weight" and np.shape(values)[:1] == (n_rows,):
            raise ValueError(
                f"{name} has an entry for each row of X, but the scorer that asks for "
                "it scores X_val. Append X_val to X, and use cv=PredefinedSplit(...)."
            )


def _pipeline_input(
    arguments: FitArguments, classes: Array | None, train: _Validated
) -> PipelineInput:
    penalty, metadata = arguments.spec.penalty, arguments.metadata
    is_nested = (
        penalty is not None
        and penalty.by is not None
        and not (penalty.kind == "term" and arguments.model.is_smooth)
        and penalty.shrinkage is None
    )
    return PipelineInput(
        metadata.estimator,
        arguments.model,
        classes,
        train.given.X,
        train.given.y,
        metadata.fit,
        train.y,
        train.weights,
        tunes_weights=arguments.spec.weight is not None,
        traces_rows=is_nested or arguments.search.criterion == "robust",
        shares_weights=metadata.shares_weights,
    )
