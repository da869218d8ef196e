"""Tunes the penalties of an additive model's terms, from their marginal likelihood.

The folds alone are too noisy to set dozens of penalties, and a nested search for their
prior is slow. The marginal likelihood uses every row and needs one model, but it trusts
that model. So its maximum is the centre of the prior, and the folds have the last word.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from skbilevel.linear.laplace import WorkingModel, joint_columns
from skbilevel.linear.marginal_likelihood import Hyperprior, MarginalLikelihood
from skbilevel.linear.objective import Objective
from skbilevel.linear.regularizers import L2Regularizer
from skbilevel.optim.adaptive import Geometry
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.training_set import TrainingSet
from skbilevel.tuning.model.parts import Part
from skbilevel.tuning.objective.prior import Prior
from skbilevel.tuning.outer.options import Start
from skbilevel.tuning.outer.search_space import SearchSpace
from skbilevel.tuning.penalties.problem import PenaltyProblem
from skbilevel.tuning.setup import Setup

#: The folds move a log penalty from the centre with a deviation of about 0.6.
DEFAULT_SHRINKAGE = 3.0
# The kinds of parts first get one penalty each. This precision only keeps it finite.
_KIND_PRECISION = 0.02
# A part needs evidence to get much less penalty than its kind, or noise would get in,
_PART_PRECISION = 0.4
# but hardly any to get more, so that a useless column drops out.
_PART_SLOPE = 0.025
# The loss is expanded anew until the penalties gain less log-likelihood than this.
_MIN_KIND_GAIN = 2.0
_MIN_PART_GAIN = 0.5
_MAX_EXPANSIONS = 10
# The fits between expansions leave the square of this share of their objective.
_FIT_TOL = 1e-3
_MAX_FIT_ITER = 200
# A ratio of weights is whole to within the rounding of float32.
_WHOLE = 1e-5
# Weights with a wider range than this are populations or sums of money, and no counts.
_MAX_COUNT = 100


def start_most_likely(problem: PenaltyProblem) -> Start:
    """Hold each penalty near that of the greatest marginal likelihood."""
    setup, objective, shrinkage = problem.setup, problem.objective, problem.shrinkage
    centre, coef = most_likely_penalties(setup, problem.solver.space)
    # Folds with the refit's columns have nearly its coefficients.
    coefs = [
        coef
        if np.array_equal(fold.penalties.index, setup.penalties.index)
        else baseline
        for fold, baseline in zip(setup.folds, objective.baseline, strict=True)
    ]
    if shrinkage is None:  # the criterion is a weighted sum, in the weights' unit
        unit = setup.training.rows.weights.sum() / _counts(setup.training).sum()
        shrinkage = DEFAULT_SHRINKAGE * float(unit)
    prior = Prior(shrinkage, centre, np.ones(len(centre)))
    return Start(prior, coefs, problem.solver.options)


def most_likely_penalties(setup: Setup, space: SearchSpace) -> tuple[Array, Array]:
    """Return the log penalties of the greatest marginal likelihood, and a model."""
    search = _LikelihoodSearch(setup, space.bounds)
    kinds = np.unique(setup.groups.kinds, return_inverse=True)[1]
    index, start = setup.penalties.index[:, 0], np.full(kinds.max() + 1, space.start)
    by_kind = search.run(
        kinds[index], Hyperprior(start, _KIND_PRECISION), _MIN_KIND_GAIN
    )
    prior = Hyperprior(by_kind[kinds], _PART_PRECISION, _PART_SLOPE)
    return search.run(index, prior, _MIN_PART_GAIN), search.coef[0]


def expand(training: TrainingSet, parts: Sequence[Part], coef: Array) -> WorkingModel:
    """Return the working model of an additive model, about its coefficients."""
    rows, numbers = training.rows, {part: j for j, part in enumerate(parts)}
    joint = joint_columns(np.array([numbers[part] for part in parts]), len(rows.target))
    if rows.design.intercept:
        joint = np.append(joint, True)
    return WorkingModel.of(training.data_fit(), coef, joint, _counts(training))


def _counts(training: TrainingSet) -> Array:
    """Return how many independent observations each row stands for.

    Whole multiples of the least weight are frequencies. Any other weights, such as a
    survey's or a class's, say how much a row matters and not how often it was seen.
    """
    weights, codes = training.rows.weights, training.rows.codes
    is_used = weights > 0
    classes = np.zeros(len(weights), np.intp) if codes is None else codes
    multiples = np.zeros(len(weights))
    for label in np.flatnonzero(np.bincount(classes[is_used])):
        own = is_used & (classes == label)
        multiples[own] = weights[own] / weights[own].min()
    is_whole = np.abs(multiples - multiples.round()).max() < _WHOLE
    return multiples if is_whole and multiples.max() <= _MAX_COUNT else is_used * 1.0


class _LikelihoodSearch:
    """Alternates between the penalties and the expansion, as in penalised IRLS."""

    def __init__(self, setup: Setup, bounds: tuple[float, float]) -> None:
        self._data_fit, self._bounds = setup.training.data_fit(), bounds
        self._training, self._parts = setup.training, setup.splits.preprocessor.parts
        self._shares, self._geometry = setup.penalties.shares[:, 0], Geometry()
        self._model: WorkingModel | None = None
        self.coef = self._data_fit.baseline

    def run(self, index: Array, prior: Hyperprior, min_gain: float) -> Array:
        x = prior.centre
        for _ in range(_MAX_EXPANSIONS):
            model = self._model or self._expand(self._shares * np.exp(x)[index])
            likelihood = MarginalLikelihood(model, index, self._shares, prior)
            x, gain = likelihood.maximize(x, self._bounds)
            posterior = likelihood.posterior(x)
            is_exact = self._data_fit.convex_loss.is_quadratic and model.joint.all()
            if is_exact:
                self.coef = np.ascontiguousarray(posterior.coef.T)[None]
            is_believed = (posterior.dispersions > model.dispersion.least).all()
            if gain < min_gain or (is_exact and is_believed):
                break
            self._model = None
        return x

    def _expand(self, penalty: Array) -> WorkingModel:
        objective = Objective(self._data_fit, L2Regularizer.of(penalty[:, None]))
        solution = objective.fit(self.coef, _FIT_TOL, _MAX_FIT_ITER, self._geometry)
        self.coef, self._geometry = solution.point.y, solution.geometry
        self._model = expand(self._training, self._parts, self.coef)
        return self._model
