"""What the stages of a search may ask of the objective that they minimise."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

from skbilevel.linear.data_fit import DataFit
from skbilevel.linear.design import Design
from skbilevel.optim.arrays import Array
from skbilevel.optim.backends.base import Backend
from skbilevel.optim.problem import Estimate, Part, Problem
from skbilevel.tuning.hyperparameters.penalty_map import PenaltyMap
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.hyperparameters.upper_variable import UpperVariable

Objective = TypeVar("Objective")
#: The inner variable: the coefficients of each model that the objective fits.
Coefs: TypeAlias = list[Array]
#: Takes a limit to clip at, and returns sums as `RowDataFit.loss_decreases` does.
LossDecreases: TypeAlias = Callable[[float], Array]


class Evaluation(NamedTuple):
    """The objective at one point, as a report needs it."""

    x: Array
    value: float
    coefs: Coefs
    #: The criterion of each split.
    criteria: Array
    #: Whether the models are solved exactly enough to be compared with others.
    is_settled: bool
    #: Under leave-one-out, the margins of the rows that are scored.
    margins: Array | None = None


Observer: TypeAlias = Callable[[Evaluation], None]


class Precision(NamedTuple):
    """How exactly the inner problems are solved, given the outer tolerance."""

    #: How many times less exactly than usual.
    slack: float = 1.0
    #: Whether points far from the optimum are solved as exactly as near ones.
    is_uniform: bool = False


class Report(NamedTuple):
    """Each split's share of the mean criterion, and any leave-one-out margins."""

    shares: Array
    margins: Array | None = None


class HeldOutPart(Part):
    """Some models, and their share of the held-out criterion."""

    #: The models that ignore the features, stacked.
    baseline: Array
    #: A change of the criterion that is lost to rounding.
    floor: float

    @property
    def has_kinks(self) -> bool:
        """Whether the hypergradient may jump."""
        return False

    @abstractmethod
    def report(self, estimate: Estimate, x: Array) -> Report:
        """Describe this part's estimate at x."""

    @property
    def data_fits(self) -> tuple[DataFit, DataFit]:
        """The training loss and the criterion, if those do not depend on x."""
        raise NotImplementedError

    @property
    def last_training(self) -> tuple[Design, Array]:
        """The last model's training rows, and their weights."""
        raise NotImplementedError


class Tester(Protocol):
    """Compares the models of two values of x on some held-out rows."""

    @property
    def n_test(self) -> float:
        """The summed weight of the held-out rows."""

    def fit(self, x: Array, start: Coefs) -> Coefs:
        """Return the models at x."""

    def loss_decreases(self, before: Coefs, after: Coefs) -> list[LossDecreases]:
        """Return how the criterion of the held-out rows has decreased, in parts."""


class NestedSplit(NamedTuple):
    """An objective that lacks some rows, and one that holds only those rows out."""

    tuning: FoldObjective
    tuning_coefs: Coefs
    testing: Tester
    testing_coefs: Coefs
    #: Whether both train the same models, as they do with a held-out set.
    has_same_models: bool


class UpperObjective(Protocol):
    """An estimate of a model's loss on new rows, plus a prior, as a function of x."""

    @property
    def prior(self) -> Prior:
        """The prior on x."""

    @property
    def baseline(self) -> Coefs:
        """The models that ignore the features."""

    @property
    def floor(self) -> float:
        """A change of the value that is lost to rounding."""

    def problem(
        self, precision: Precision, observer: Observer | None = None
    ) -> Problem:
        """Return the problem from which a backend gets values and hypergradients."""

    def with_prior(self: Objective, prior: Prior) -> Objective:
        """Return the objective under another prior."""

    def tied(self) -> UpperObjective:
        """Return the objective of one variable, which adds to the prior's centre."""

    def start(self, x: Array) -> Coefs:
        """Return models that are a cheap start for the first solves at x."""

    def backend_for(self, backend: Backend) -> Backend:
        """Return the backend that serves this objective, given the user's."""

    def on_folds(self) -> FoldObjective:
        """Return the objective, or a like one that has a model for each fold."""


class FoldObjective(UpperObjective, Tester, Protocol):
    """An `UpperObjective` whose models can be tested on other rows."""

    @property
    def is_small(self) -> bool:
        """Whether an evaluation costs little more than Python's overhead."""

    def over(self, variable: UpperVariable) -> FoldObjective:
        """Return the objective of the same folds in another variable, with no prior."""

    def with_penalties(self, change: Callable[[Any], PenaltyMap]) -> FoldObjective:
        """Return the objective in which x sets the penalties in another way."""

    def for_target(self, target: int) -> UpperObjective:
        """Return the objective of one target's penalty."""

    def nested_splits(self, coefs: Coefs) -> Iterator[NestedSplit]:
        """Yield the splits of a nested cross-validation, with `coefs` to start from."""
