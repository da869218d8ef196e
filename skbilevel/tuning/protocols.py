"""The types of what users pass to a search."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any, Literal, Protocol, TypeAlias

from numpy.typing import ArrayLike

from skbilevel.optim.arrays import Array


class Shaped(Protocol):
    """An array, a sparse matrix or a data frame of any library."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of rows comes first."""


class Splitter(Protocol):
    """A cross-validator, such as ``KFold``."""

    def split(
        self, X: Table, y: Table, groups: Table | None = None
    ) -> Iterable[tuple[Array, Array]]:
        """Yield the numbers of the training and the test rows of each split."""


class Scorer(Protocol):
    """Scores a fitted estimator; greater is better."""

    def __call__(
        self, estimator: Any, X: Any, y: Any, /
    ) -> float | Mapping[str, float]:
        """Return the score on some rows, or several by name."""


#: Anything with one entry for each row, in the container that the user chose.
Table: TypeAlias = Shaped | ArrayLike
#: Some columns of a table: positions, names, a mask or a slice.
Columns: TypeAlias = ArrayLike | Collection[int | str] | slice
#: The extra arguments of a method, by name.
Params: TypeAlias = Mapping[str, Any]

CV: TypeAlias = (
    int | Literal["loo"] | Splitter | Iterable[tuple[ArrayLike, ArrayLike]] | None
)
Scoring: TypeAlias = str | Scorer | Collection[str] | Mapping[str, str | Scorer] | None
#: The columns of ``cv_results_``.
CVResults: TypeAlias = dict[str, Any]
Refit: TypeAlias = bool | str | Callable[[CVResults], int]
ErrorScore: TypeAlias = float | Literal["raise"]
ClassWeight: TypeAlias = Mapping[Hashable, float] | str | None
