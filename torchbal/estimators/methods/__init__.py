"""The paper's methods and its baselines, behind one interface that `torchbal run` also uses.

Example:
    >>> from torchbal.scenarios import PaperScenario
    >>> data = PaperScenario("linear").sample(500, seed=0).data
    >>> SimplexOptZ(gamma=0.2).evaluate(data, 1).weights.shape
    (500,)
"""

from torchbal.estimators.methods.baselines import IPS, DirX, DirZ, PooledDirZ
from torchbal.estimators.methods.batched import Batched
from torchbal.estimators.methods.evaluator_method import Evaluator
from torchbal.estimators.methods.fixed_balance import OptX, OptZ, SimplexOptZ, TunedOptX
from torchbal.estimators.methods.linear import LeastSquares, TwoStageLeastSquares
from torchbal.estimators.methods.networks import NetworkSettings
from torchbal.estimators.methods.problem import DirectMethod, DoublyRobust, Method, Problem, Result, WeightingMethod
from torchbal.estimators.methods.questions import DoseCurve, RowEffects
from torchbal.estimators.methods.structural import StructuralEquations

__all__ = [
    "IPS",
    "Batched",
    "DirX",
    "DirZ",
    "DirectMethod",
    "DoseCurve",
    "DoublyRobust",
    "Evaluator",
    "LeastSquares",
    "Method",
    "NetworkSettings",
    "OptX",
    "OptZ",
    "PooledDirZ",
    "Problem",
    "Result",
    "RowEffects",
    "SimplexOptZ",
    "StructuralEquations",
    "TunedOptX",
    "TwoStageLeastSquares",
    "WeightingMethod",
]
