"""Pictures of a fitted search, by the conventions of scikit-learn's displays."""

from skbilevel.plot.contributions import ContributionDisplay
from skbilevel.plot.convergence import ConvergenceDisplay
from skbilevel.plot.kernels import KernelPathDisplay, RelevanceDisplay
from skbilevel.plot.noise import NoiseMatrixDisplay
from skbilevel.plot.penalties import PenaltyDisplay
from skbilevel.plot.terms import TermDisplay
from skbilevel.plot.weights import SampleWeightDisplay

__all__ = [
    "ContributionDisplay",
    "ConvergenceDisplay",
    "KernelPathDisplay",
    "NoiseMatrixDisplay",
    "PenaltyDisplay",
    "RelevanceDisplay",
    "SampleWeightDisplay",
    "TermDisplay",
]
