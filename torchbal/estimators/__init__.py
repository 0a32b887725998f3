"""Estimates of a policy's value, with their errors and diagnostics."""

from torchbal.estimators.adversarial import AdversarialClass
from torchbal.estimators.deep_kernel import DeepKernelClass
from torchbal.estimators.diagnostics import Diagnostics
from torchbal.estimators.engines import RayEngine
from torchbal.estimators.estimate import Estimate
from torchbal.estimators.evaluator import PolicyEvaluator
from torchbal.estimators.kernel_class import KernelClass
from torchbal.estimators.learned_policy import LearnedPolicy
from torchbal.estimators.learner import LearningResult, PolicyLearner
from torchbal.estimators.model_diagnostics import ModelDiagnostics

__all__ = [
    "AdversarialClass",
    "DeepKernelClass",
    "Diagnostics",
    "Estimate",
    "KernelClass",
    "LearnedPolicy",
    "LearningResult",
    "ModelDiagnostics",
    "PolicyEvaluator",
    "PolicyLearner",
    "RayEngine",
]
