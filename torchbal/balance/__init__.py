"""Kernels, features, weight spaces and the differentiable layers. Tensors in and out."""

from torchbal.balance.features import FeatureMap
from torchbal.balance.function_class import FunctionClass
from torchbal.balance.kernels import RBF, Kernel, Linear, Matern, Polynomial, Product, Scaled, Sum
from torchbal.balance.layer import KernelBalanceLayer
from torchbal.balance.neural.critics import Critic, LinearCritic, MLPCritic
from torchbal.balance.neural.layer import NeuralBalanceLayer, NeuralSolution
from torchbal.balance.neural.modules import LipschitzCritic
from torchbal.balance.problem import BalanceSolution
from torchbal.balance.spaces import ArmSums, Box, LinearEquality, LinearInequality, Simplex
from torchbal.balance.value.layer import PolicyValue, PolicyValueLayer

__all__ = [
    "RBF",
    "ArmSums",
    "BalanceSolution",
    "Box",
    "Critic",
    "FeatureMap",
    "FunctionClass",
    "Kernel",
    "KernelBalanceLayer",
    "Linear",
    "LinearCritic",
    "LinearEquality",
    "LinearInequality",
    "LipschitzCritic",
    "MLPCritic",
    "Matern",
    "NeuralBalanceLayer",
    "NeuralSolution",
    "PolicyValue",
    "PolicyValueLayer",
    "Polynomial",
    "Product",
    "Scaled",
    "Simplex",
    "Sum",
]
