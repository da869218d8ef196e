"""Tune scikit-learn's linear and kernel models by gradient instead of by grid.

The names exported here are the public interface; the modules behind them are not.
"""

from skbilevel.additive.estimators import AdditiveClassifier, AdditiveRegressor
from skbilevel.additive.features import AdditiveFeatures
from skbilevel.estimators import PenalizedClassifier, PenalizedRegressor
from skbilevel.influence import sample_influence
from skbilevel.linear.parametric import HuberLoss, NegativeBinomialLoss
from skbilevel.linear.pointwise import Loss, SquaredEpsilonLoss, TweedieLoss
from skbilevel.optim.agd import AGD
from skbilevel.optim.backends.aid import AID
from skbilevel.optim.backends.f2ba import F2BA
from skbilevel.optim.backends.itd import ITD
from skbilevel.optim.backends.stable import STABLE
from skbilevel.optim.backends.stocbio import StocBiO
from skbilevel.optim.callables import BilevelProblem
from skbilevel.optim.check import check_hypergradient
from skbilevel.optim.escapes.neon import NEON
from skbilevel.optim.escapes.perturb import Perturb
from skbilevel.optim.loop import minimize
from skbilevel.optim.optimizers.accelerated import Accelerated
from skbilevel.optim.optimizers.adam import Adam
from skbilevel.optim.optimizers.gd import GradientDescent
from skbilevel.optim.optimizers.lbfgs import LBFGS
from skbilevel.optim.result import Result
from skbilevel.search import BilevelSearchCV
from skbilevel.tuning.length_scale import LengthScale
from skbilevel.tuning.model.column_scaler import ColumnScaler
from skbilevel.tuning.penalty import Penalty
from skbilevel.tuning.sample_weight import SampleWeight

__version__ = "0.1.0"

__all__ = [
    "AGD",
    "AID",
    "F2BA",
    "ITD",
    "LBFGS",
    "NEON",
    "STABLE",
    "Accelerated",
    "Adam",
    "AdditiveClassifier",
    "AdditiveFeatures",
    "AdditiveRegressor",
    "BilevelProblem",
    "BilevelSearchCV",
    "ColumnScaler",
    "GradientDescent",
    "HuberLoss",
    "LengthScale",
    "Loss",
    "NegativeBinomialLoss",
    "PenalizedClassifier",
    "PenalizedRegressor",
    "Penalty",
    "Perturb",
    "Result",
    "SampleWeight",
    "SquaredEpsilonLoss",
    "StocBiO",
    "TweedieLoss",
    "check_hypergradient",
    "minimize",
    "sample_influence",
]
