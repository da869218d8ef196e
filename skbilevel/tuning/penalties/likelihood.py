"""Finds the penalties of an additive model of the greatest marginal likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.laplace import Posterior, WorkingModel, working_state
from skbilevel.linear.marginal_likelihood import Hyperprior, MarginalLikelihood
from skbilevel.linear.objective import Objective
from skbilevel.linear.preconditioners.split import SplitPreconditioner
from skbilevel.linear.regularizers import L2Regularizer
from skbilevel.linear.schur import CHEAP_SIDE, WEAK, SplitHessian, wide_categories
from skbilevel.optim.adaptive import Geometry
from skbilevel.optim.agd import Solution
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.rows import Rows
from skbilevel.tuning.hyperparameters.penalty_map import PenaltyMap
from skbilevel.tuning.penalties.observations import WeightMeaning

# The kinds of parts first get one penalty each. This precision only keeps it finite.
_KIND_PRECISION = 0.02
# A part needs evidence to get much less penalty than its kind, or noise would get in,
_PART_PRECISION = 0.4
# but hardly any to get more, so that a useless column drops out.
_PART_SLOPE = 0.025
# A kind is held to at least this curvature for each unit of penalty, or one part that
# matters could not leave hundreds that do not.
_LEAST_STRENGTH = 0.01
# The loss is expanded anew until the penalties gain less log-likelihood than this.
_MIN_KIND_GAIN = 2.0
_MIN_PART_GAIN = 0.5
# Where some columns count as uncorrelated, later expansions only creep.
_MAX_EXPANSIONS, _MAX_ROUGH_EXPANSIONS = 10, 3
# The fits between expansions leave the square of this share of their objective.
_FIT_TOL = 1e-3
_MAX_FIT_ITER = 200


class MostLikely(NamedTuple):
    """Log penalties, and the model under them."""

    x: Array
    coef: Array
    #: That of the last expansion, which was near `coef`.
    posterior: Posterior
    prior: Hyperprior


@dataclass(frozen=True, eq=False)
class Likelihood:
    """One model's loss, with its columns in groups that each have a penalty."""

    data_fit: RowDataFit
    #: The number of independent observations in each row.
    counts: Array
    penalties: PenaltyMap
    bounds: tuple[Array | float, float]

    @cached_property
    def categories(self) -> list[Array]:
        """The columns of each category that has many levels."""
        return wide_categories(self.data_fit.design, self.penalties.index[:, 0])

    @cached_property
    def _strongest(self) -> Array:
        """The greatest curvature of any column of each group, at the baseline."""
        curvature = self.data_fit.as_near_the_fit.at(self.data_fit.baseline).curvature
        index, shares = self.penalties.index[:, 0], self.penalties.shares[:, 0]
        strongest = np.zeros(index.max() + 1)
        np.maximum.at(strongest, index, curvature.diagonal().mean(0) * (shares > 0))
        return strongest

    def at_strength(self, kinds: Array, strength: float) -> Array:
        """Return each kind's log penalty that leaves a typical group this strength."""
        strongest = np.zeros(len(kinds))
        strongest[: len(self._strongest)] = self._strongest
        sums = np.bincount(kinds, strongest) / np.bincount(kinds, strongest > 0).clip(1)
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(sums / strength).clip(*self._common_bounds))

    @property
    def _common_bounds(self) -> tuple[float, float]:
        return float(np.min(self.bounds[0])), self.bounds[1]

    def by_kind(
        self, kinds: Array, start: float, coef: Array | None = None
    ) -> MostLikely:
        """Give the groups of each kind one penalty. `kinds` numbers them from 0."""
        x, penalties = np.full(kinds.max() + 1, start), self.penalties
        shared = replace(penalties, index=kinds[penalties.index])
        tied = replace(self, penalties=shared, bounds=self._common_bounds)
        vars(tied)["categories"] = self.categories  # they go by the groups
        prior, n_narrow = Hyperprior(x, _KIND_PRECISION), len(shared.index)
        n_narrow -= sum(map(len, self.categories))
        if n_narrow > max(CHEAP_SIDE, len(self.counts) // 2):
            # Under weak penalties, a wide table would need all its columns at once.
            x = np.maximum(x, self.at_strength(kinds, WEAK))
        if (
            coef is None
            and (near := self.data_fit.as_near_the_fit) is not self.data_fit
        ):
            coef = replace(self, data_fit=near).by_kind(kinds, start).coef
        coef = self.data_fit.baseline if coef is None else coef
        return tied.maximize(x, coef, prior, _MIN_KIND_GAIN)

    def maximize(
        self,
        x: Array,
        coef: Array,
        prior: Hyperprior,
        min_gain: float = _MIN_PART_GAIN,
        known: SplitHessian | None = None,
    ) -> MostLikely:
        """Alternate between the penalties and the expansion, as in penalised IRLS."""
        index, shares = self.penalties.index[:, 0], self.penalties.shares[:, 0]
        is_quadratic = self.data_fit.is_quadratic
        for number in range(1, _MAX_EXPANSIONS + 1):
            model = self.expand(coef, shares * np.exp(x)[index], known)
            likelihood, known = (
                MarginalLikelihood(model, index, shares, prior),
                model.hessian,
            )
            x, posterior, gain = likelihood.maximize(x, self.bounds)
            coef = self.fit(coef, posterior).point.y
            is_whole = known.joint.sum() + len(known.levels) == len(index)
            is_believed = (posterior.dispersions > model.dispersion.least).all()
            is_final = is_whole or number >= _MAX_ROUGH_EXPANSIONS
            if gain < min_gain or (is_quadratic and is_believed and is_final):
                break
        return MostLikely(x, coef, posterior, prior)

    def expand(
        self, coef: Array, penalty: Array, known: SplitHessian | None = None
    ) -> WorkingModel:
        """Return the working model, with a `known` Hessian if that still holds."""
        state = working_state(self.data_fit.at(coef), coef)
        curvature, n_rows = state.curvature, len(self.counts)
        if not (known and known.holds(curvature) and known.suits(penalty, n_rows)):
            known = SplitHessian.of(curvature, penalty, self.categories)
        return WorkingModel.of(state, coef, known, self.counts)

    def fit(
        self,
        coef: Array,
        posterior: Posterior,
        tol: float = _FIT_TOL,
        max_iter: int = _MAX_FIT_ITER,
    ) -> Solution:
        """Fit the model under a posterior's penalty, preconditioned by its factors."""
        is_redundant, penalty = (
            self.data_fit.convex_loss.is_redundant,
            posterior.penalty,
        )
        preconditioner = SplitPreconditioner(posterior.model.hessian, is_redundant)
        preconditioner.factorize(penalty[:, None], posterior.factors)
        objective = Objective(self.data_fit, L2Regularizer.of(penalty[:, None]))
        return objective.fit(coef, tol, max_iter, Geometry(preconditioner))


class Pilot(NamedTuple):
    """What a first fit to all the rows settles for every fold.

    It is a few numbers, too few for the held-out rows to flatter.
    """

    meaning: WeightMeaning
    #: That of the groups' log penalties, about the best one for each kind.
    prior: Hyperprior
    coef: Array


def fit_pilot(
    likelihood: Likelihood,
    rows: Rows,
    weight_type: str,
    kinds: Array,
    start: float,
    coef: Array | None = None,
) -> Pilot:
    """Find what the weights mean, and a penalty for each kind of part."""
    meaning = WeightMeaning.of(rows, weight_type)
    if meaning.is_open:
        once = replace(likelihood, counts=(rows.weights > 0) * 1.0)
        loss = likelihood.data_fit.convex_loss
        meaning = meaning.given_fit(rows, loss, once.by_kind(kinds, start, coef).coef)
    found = replace(likelihood, counts=meaning.counts(rows)).by_kind(kinds, start, coef)
    centre = np.minimum(found.x, likelihood.at_strength(kinds, _LEAST_STRENGTH))[kinds]
    return Pilot(meaning, Hyperprior(centre, _PART_PRECISION, _PART_SLOPE), found.coef)
