"""What a run of the outer loop reports."""

from dataclasses import dataclass, field
from typing import Any

from skbilevel.optim.arrays import Array


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `minimize`, or the state so far when passed to a callback.

    Attributes
    ----------
    x : ndarray
        The upper variable.
    y : ndarray
        The inner solution at `x`.
    fun : float
        The objective at `x`; an estimate if the last step used mini-batches.
    jac : ndarray
        The hypergradient at `x`.
    success : bool
        Whether the run converged. A minimum on a bound counts; see `at_bound`.
    status : str
        ``"converged"``, ``"course"`` (a search found no reason to move the
        weights and took no step, which counts as success), ``"max_iter"``,
        ``"stalled"`` (no step lowers the objective), ``"inner"`` (an inner solve fell
        short, or the backend's constants bias its hypergradient),
        ``"epoch"`` (the paper's rule ended `Accelerated` early), ``"stopped"`` (by the
        callback), or ``"running"``.
    message : str
        The status in words, with a remedy if there is one.
    at_bound : ndarray of int
        For each entry of `x`: -1 on its lower bound, 1 on its upper, else 0.
    n_iter : int
        The number of outer steps.
    history : dict of str to list
        ``"fun"``, ``"grad_norm"``, and the running totals ``"time"`` (seconds),
        ``"oracle_calls"`` and ``"sampled_rows"``, for the start and for each step.
        It keeps no iterates; a callback can.
    oracle_calls : dict of str to int
        Evaluations by kind: ``"upper_gradient"``, ``"lower_gradient"``, ``"hvp"``,
        ``"cross"``, ``"hessian"`` (both second-order blocks at once) and
        ``"metric"`` (building a preconditioner).
    n_escapes : int
        How often an escape led from a stationary point to a lower one.
    negative_curvature : bool or None
        Whether `NEON` found negative curvature at any point; None if it did not look.
    """

    x: Array
    y: Any = field(repr=False)
    fun: float
    jac: Array = field(repr=False)
    success: bool
    status: str
    message: str
    at_bound: Array = field(repr=False)
    n_iter: int
    history: dict[str, list[float]] = field(repr=False)
    oracle_calls: dict[str, int]
    n_escapes: int
    negative_curvature: bool | None
