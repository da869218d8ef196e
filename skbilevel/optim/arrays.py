"""Arrays of any shape, treated as vectors."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
#: A dense or a sparse matrix in memory.
Matrix: TypeAlias = Array | sparse.sparray | sparse.spmatrix

EPS = float(np.finfo(np.float64).eps)


def dot(left: Array, right: Array) -> float:
    """Return the sum of the products of all entries."""
    return float(np.vdot(left, right))


def norm(vector: Array) -> float:
    """Return the Euclidean norm over all entries."""
    return math.sqrt(dot(vector, vector))


def magnitude(vector: Array) -> float:
    """Return the length against which a change of `vector` counts as small."""
    return max(1.0, norm(vector))
