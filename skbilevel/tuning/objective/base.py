"""What the stages of a search may ask of the objective that they minimise."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeAlias

from skbilevel.optim.arrays import Array
from skbilevel.optim.problem import Problem
from skbilevel.tuning.objective.prior import Prior

#: The inner variable: the coefficients of each model that the objective fits.
Coefs: TypeAlias = list[Array]
#: Takes a limit to clip at, and returns sums as `RowDataFit.loss_decreases` does.
LossDecreases: TypeAlias = Callable[[float], Array]


class Evaluation(NamedTuple):
    """The objective at one point, as a report needs it."""

    x: Array
    value: float
    coefs: Coefs
    #: The criterion of each model.
    criteria: Array
    #: Whether the models are solved exactly enough to be compared with others.
    is_settled: bool


Observer: TypeAlias = Callable[[Evaluation], None]


class Precision(NamedTuple):
    """How exactly the inner problems are solved, given the outer tolerance."""

    #: How many times less exactly than usual.
    slack: float = 1.0
    #: Whether points far from the optimum are solved as exactly as near ones.
    is_uniform: bool = False


class NestedSplit(NamedTuple):
    """An objective that lacks some rows, and one that holds only those rows out."""

    tuning: UpperObjective
    tuning_coefs: Coefs
    testing: UpperObjective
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

    @property
    def n_test(self) -> float:
        """The summed weight of the held-out rows."""

    @property
    def is_small(self) -> bool:
        """Whether an evaluation costs little more than Python's overhead."""

    def problem(
        self, precision: Precision, observer: Observer | None = None
    ) -> Problem:
        """Return the problem from which a backend gets values and hypergradients."""

    def with_prior(self, prior: Prior) -> UpperObjective:
        """Return the objective under another prior."""

    def tied(self) -> UpperObjective:
        """Return the objective of one variable, which adds to the prior's centre."""

    def for_target(self, target: int) -> UpperObjective:
        """Return the objective of one target's penalty."""

    def fit(self, x: Array, start: Coefs) -> Coefs:
        """Return the models at x."""

    def loss_decreases(self, before: Coefs, after: Coefs) -> list[LossDecreases]:
        """Return how the criterion of each model's held-out rows has decreased."""

    def nested_splits(self, coefs: Coefs) -> Iterator[NestedSplit]:
        """Yield the splits of a nested cross-validation, with `coefs` to start from."""
