"""The hypergradient of a minimax problem."""

from dataclasses import dataclass

from skbilevel.optim.adaptive import Geometry
from skbilevel.optim.agd import AGD
from skbilevel.optim.arrays import Array
from skbilevel.optim.backends.base import Backend
from skbilevel.optim.point import NotConvexError
from skbilevel.optim.problem import Estimate, Oracle


@dataclass(frozen=True)
class Envelope(Backend):
    """The gradient in x at the inner maximum, from one inner solve.

    Where the upper function is minus the lower, every backend comes down to this:
    option 1 of Huang et al.'s algorithm 1, and lines 6 and 7 of Li's algorithm 3.
    """

    inner: AGD

    def pilot(self) -> Backend:
        return Envelope(AGD())

    def estimate(
        self, oracle: Oracle, x: Array, y: Array, state: Geometry | None
    ) -> Estimate:
        try:
            point, geometry, _, converged = self.inner.solve(
                oracle.lower(x, y), state or Geometry(), oracle.accuracy.inner
            )
        except NotConvexError as error:
            raise NotConvexError(
                "The minimax function is not strongly concave in y, so the lower "
                "problem is not strongly convex. Check its sign: y maximises it."
            ) from error
        return Estimate(-point.value, -point.grad_x, point.y, converged, geometry)
