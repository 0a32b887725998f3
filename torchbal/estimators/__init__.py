"""Estimates of a policy's value, with their errors and diagnostics."""

from torchbal.estimators.evaluator import PolicyEvaluator
from torchbal.estimators.fitting.engines import RayEngine
from torchbal.estimators.learning.learned_policy import LearnedPolicy
from torchbal.estimators.learning.learner import LearningResult, PolicyLearner
from torchbal.estimators.results.curve import Curve, Heterogeneity
from torchbal.estimators.results.diagnostics import Diagnostics
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.results.model_diagnostics import ModelDiagnostics
from torchbal.estimators.results.robustness import Robustness
from torchbal.estimators.weighting.adversarial import AdversarialClass
from torchbal.estimators.weighting.deep.auto_class import AutoClass
from torchbal.estimators.weighting.deep.deep_kernel import DeepKernelClass
from torchbal.estimators.weighting.deep.neural_class import NeuralClass
from torchbal.estimators.weighting.deep.tasks import Minibatch
from torchbal.estimators.weighting.kernel_class import KernelClass

__all__ = [
    "AdversarialClass",
    "AutoClass",
    "Curve",
    "DeepKernelClass",
    "Diagnostics",
    "Estimate",
    "Heterogeneity",
    "KernelClass",
    "LearnedPolicy",
    "LearningResult",
    "Minibatch",
    "ModelDiagnostics",
    "NeuralClass",
    "PolicyEvaluator",
    "PolicyLearner",
    "RayEngine",
    "Robustness",
]
