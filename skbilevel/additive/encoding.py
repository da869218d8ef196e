"""Finds the levels that `fit` saw among those of new rows. Stored models name it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from sklearn.preprocessing import OrdinalEncoder

from skbilevel.additive.bases import Levels
from skbilevel.additive.columns import NO_LEVEL, Column
from skbilevel.optim.arrays import Array


@dataclass(frozen=True, eq=False)
class LevelEncoder:
    """Encodes the levels of all the columns as one, since each call has a high cost."""

    encoder: OrdinalEncoder | None
    #: The positions of the columns, and the code of each one's first level.
    positions: list[int]
    starts: list[int]

    @classmethod
    def fit(cls, bases: Sequence[Levels]) -> LevelEncoder:
        """Give codes to the levels of some bases, in their order."""
        if not bases:
            return cls(None, [], [])
        keys = _keys((basis.position, basis.labels) for basis in bases)
        encoder = OrdinalEncoder(
            categories=[keys[:, 0]],
            dtype=np.intp,
            handle_unknown="use_encoded_value",
            unknown_value=NO_LEVEL,
        )
        encoder.set_output(transform="default").fit(keys[:1])
        starts = np.cumsum([0, *(len(basis.labels) for basis in bases[:-1])])
        return cls(encoder, [basis.position for basis in bases], starts.tolist())

    def encode(self, columns: Mapping[int, Column]) -> dict[int, Array]:
        """Return each row's codes. The encoder need see each level only once."""
        if self.encoder is None:
            return {}
        found = {j: columns[j].as_categories() for j in self.positions}
        # A missing value comes last, which is where its code of -1 points.
        keys = _keys((j, [*labels, None]) for j, (labels, _) in found.items())
        ends = np.cumsum([len(labels) + 1 for labels, _ in found.values()])
        codes = np.split(self.encoder.transform(keys)[:, 0], ends[:-1])
        return {
            j: np.where(own == NO_LEVEL, NO_LEVEL, own - start)[found[j][1]]
            for j, own, start in zip(self.positions, codes, self.starts, strict=True)
        }


def _keys(levels: Iterable[tuple[int, Iterable[str | None]]]) -> Array:
    """Return a column with a distinct string for each level of each position."""
    keys = [
        str(position) if label is None else f"{position}:{label}"
        for position, labels in levels
        for label in labels
    ]
    return np.array(keys, dtype=object)[:, None]
