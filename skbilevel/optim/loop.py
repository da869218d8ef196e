"""The outer loop, which drives every backend and optimizer."""

from __future__ import annotations

import inspect
import math
import time
from collections.abc import Callable

from numpy.typing import ArrayLike

from skbilevel.optim.arrays import EPS, norm
from skbilevel.optim.backends.base import Backend
from skbilevel.optim.backends.envelope import Envelope
from skbilevel.optim.box import Bounds, Box
from skbilevel.optim.callables import as_variable
from skbilevel.optim.escapes.base import Escape
from skbilevel.optim.methods import get_backend, get_escape, get_optimizer
from skbilevel.optim.optimizers.base import Optimizer, Outcome, Steps
from skbilevel.optim.problem import Problem
from skbilevel.optim.result import Result
from skbilevel.optim.run import OutOfStepsError, Run
from skbilevel.optim.settings import Seed, check_count, check_number, make_rng
from skbilevel.optim.trial import Trial

# Enough for first-order optimizers on a well-scaled problem; it ends a run that cycles.
_DEFAULT_MAX_ITER = 1000


class _Default(float):
    """A default that can be told from the same number when a caller gives it."""


_DEFAULT_TOL = _Default(1e-6)

_MESSAGES = {
    "running": "Running.",
    "converged": "Converged.",
    "course": "The data gave no reason to leave the start.",
    "stopped": "Stopped by the callback before convergence.",
    "max_iter": "Reached max_iter before convergence; raise max_iter, or loosen tol.",
    "stalled": (
        "No step lowered the objective, although the hypergradient is not small; "
        "check the derivatives, or narrow the bounds."
    ),
    "epoch": (
        "An epoch passed with no restart, but the hypergradient is above tol; lower "
        "restart_distance, or lengthen the epoch."
    ),
    "inner": (
        "An inner solve did not converge, so the result is not reliable; rescale "
        "the problem, or allow the inner solver more steps."
    ),
}
_BIASED = (
    "The backend's hypergradient vanishes here, but the exact one does not. Give it "
    "more steps, terms or rows, or a greater multiplier, or leave its constants out."
)
_UNRESOLVED = (
    "y varies too little beside its size for rounding to leave its derivatives enough "
    "digits; subtract its offset, or compute in float64."
)
_ROUNDED = (
    "The functions work in float32, whose rounding leaves the hypergradient too rough "
    "to locate x. Compute in float64, rescale x and y so that the problem is better "
    "conditioned, or give a tol that the hypergradient can meet."
)


def minimize(
    problem: Problem,
    x0: ArrayLike,
    y0: ArrayLike,
    *,
    backend: str | Backend = "aid",
    optimizer: str | Optimizer = "auto",
    escape: str | Escape | None = None,
    bounds: Bounds | None = None,
    max_iter: int | None = None,
    tol: float = _DEFAULT_TOL,
    callback: Callable[..., object] | None = None,
    random_state: Seed = None,
) -> Result:
    """Solve a bilevel problem.

    Parameters
    ----------
    problem : BilevelProblem
        The upper and the lower function.
    x0, y0 : array-like
        Where the upper and the inner variable start.
    backend : str or a configured backend, default="aid"
        How the hypergradient is found: ``"aid"``, ``"f2ba"``, ``"stable"``,
        ``"stocbio"``, ``"itd"``, or an `AID`, `F2BA`, `STABLE`, `StocBiO` or `ITD`.
    optimizer : str or a configured optimizer, default="auto"
        The outer step: ``"lbfgs"``, ``"gd"``, ``"accelerated"``, ``"adam"``, or an
        `LBFGS`, `GradientDescent`, `Accelerated` or `Adam`. ``"auto"`` is L-BFGS,
        or gradient descent with a backend that uses mini-batches.
    escape : str, a configured escape, or None, default=None
        How to leave saddle points: ``"perturb"``, ``"neon"``, a `Perturb` or a `NEON`.
    bounds : scipy.optimize.Bounds or sequence of (min, max), optional
        Bounds on the entries of x, with None for no bound.
    max_iter : int, optional
        The most outer steps to take; 1000 by default.
    tol : float, default=1e-6
        If given, stop when the projected hypergradient has at most this Euclidean
        norm, which depends on the units of x and of the objective. If left out, stop
        when x is at a stationary point to about eight digits, or as many as rounding
        allows, whatever those units. If the functions work in float32, a success
        then means that x is within 5e-3 of that point, as a share of the length of x
        or of the way that it has come.
    callback : callable, optional
        Called after each step, as in SciPy: with a `Result` if its only parameter
        is named ``intermediate_result``, and else with x. It may raise
        `StopIteration` to end the run.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the mini-batches and the escapes.

    Returns
    -------
    Result
        Check its `success`: a run that falls short does not raise.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a BilevelProblem; got {problem!r}.")
    check_count("max_iter", max_iter, at_least=0)
    check_number("tol", tol, zero=True, optional=False)
    x, ys = as_variable("x0", x0), problem.split(y0)
    method, escape = get_backend(backend), get_escape(escape)
    if problem.is_minimax:
        method = Envelope(method.inner_solver)
    problem, optimizer = problem.for_run(), get_optimizer(optimizer, method)
    for part, y in zip(problem.parts, ys, strict=True):
        method.check(part, x, y)
    box = Box.from_bounds(bounds, x.shape)
    rng, is_given = make_rng(random_state), tol is not _DEFAULT_TOL
    run = Run(problem, method, ys, box, float(tol), rng, is_tol_given=is_given)
    log = _Log(run, callback)
    best = run.restart(
        x, math.inf if optimizer.compares_values and max_iter != 0 else 0
    )
    steps, trial = _steps(run, optimizer, escape, best), best
    budget = _DEFAULT_MAX_ITER if max_iter is None else max_iter
    while True:
        run.note(trial)
        try:
            log.add(trial)
        except StopIteration:
            return log.result(Outcome(best, "stopped"))
        run.is_out_of_steps = run.n_steps >= budget
        try:
            trial = next(steps)
        except StopIteration as end:
            return log.result(end.value)
        except OutOfStepsError:
            return log.result(Outcome(best, "max_iter"))
        best = optimizer.incumbent(best, trial)
        run.n_steps += 1


def _steps(
    run: Run, optimizer: Optimizer, escape: Escape | None, start: Trial
) -> Steps:
    """Descend, and then for as long as an escape leads lower, descend again."""
    if escape is None:
        return (yield from optimizer.descend(run, start))
    run.is_escaping = True
    escape.prepare(run)
    outcome = yield from optimizer.descend(run, start)
    while outcome.status == "converged":
        moved = escape.leave(run, optimizer, outcome.trial)
        if moved is None:
            break
        run.stationarity.restart()
        yield moved
        after = yield from optimizer.descend(run, moved)
        if not escape.has_escaped(run, outcome.trial, after.trial):
            break
        outcome = after
        run.n_escapes += 1
    return outcome


class _Log:
    """Keeps the history, and tells the problem and the callback of each iterate."""

    def __init__(self, run: Run, callback: Callable[..., object] | None) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function or None; got {callback!r}.")
        self._run = run
        self._callback = callback
        self._wants_result = callback is not None and _takes_result(callback)
        self._began = time.perf_counter()
        self._history: dict[str, list[float]] = {}

    def add(self, trial: Trial) -> None:
        row = {
            "fun": trial.value,
            "grad_norm": norm(trial.free_gradient),
            "time": time.perf_counter() - self._began,
            "oracle_calls": self._run.calls.total(),
            "sampled_rows": self._run.n_sampled,
        }
        for name, value in row.items():
            self._history.setdefault(name, []).append(value)
        self._run.problem.observe(
            trial.x, trial.value, trial.estimates, trial.is_settled
        )
        if self._callback is None or not self._run.n_steps:
            return
        if self._wants_result:
            self._callback(intermediate_result=self.result(Outcome(trial, "running")))
        else:
            self._callback(trial.x.copy())

    def result(self, outcome: Outcome) -> Result:
        trial, status = outcome
        if status in {"converged", "course", "stalled"} and not trial.is_converged:
            status = "inner"
        message = self._run.problem.messages.get(status, _MESSAGES[status])
        if status in {"converged", "stalled"} and not self._run.problem.is_resolved:
            status, message = "inner", _UNRESOLVED
        elif status == "converged" and not self._run.is_confirmed(trial):
            status, message = "inner", _BIASED
        elif status == "converged" and not self._run.survives_rounding(trial):
            status, message = "inner", _ROUNDED
        elif status == "stalled" and self._run.problem.epsilon > EPS:
            message += f" If they are right: {_ROUNDED}"
        at_bound = self._run.box.side(trial.x)
        if status == "max_iter" and trial.is_sampled:
            message += " On mini-batches, tol cannot be verified."
        if at_bound.any():
            count = int(abs(at_bound).sum())
            message += f" {count} of {at_bound.size} variables ended at a bound."
        return Result(
            x=trial.x.copy(),
            y=self._run.problem.join([part.y.copy() for part in trial.estimates]),
            fun=trial.value,
            jac=trial.gradient.copy(),
            success=status in {"converged", "course"},
            status=status,
            message=message,
            at_bound=at_bound,
            n_iter=self._run.n_steps,
            history=self._history,
            oracle_calls=dict(self._run.calls),
            n_escapes=self._run.n_escapes,
            negative_curvature=self._run.negative_curvature,
        )


def _takes_result(callback: Callable[..., object]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-ins have no signature
        return False
