"""Kernels, features, weight spaces and the differentiable balancing layer. Tensors in and out."""

from torchbal.balance.features import FeatureMap
from torchbal.balance.function_class import FunctionClass
from torchbal.balance.kernels import RBF, Kernel, Linear, Matern, Polynomial, Product, Scaled, Sum
from torchbal.balance.layer import KernelBalanceLayer
from torchbal.balance.problem import BalanceSolution
from torchbal.balance.spaces import ArmSums, Box, LinearEquality, LinearInequality, Simplex

__all__ = [
    "RBF",
    "ArmSums",
    "BalanceSolution",
    "Box",
    "FeatureMap",
    "FunctionClass",
    "Kernel",
    "KernelBalanceLayer",
    "Linear",
    "LinearEquality",
    "LinearInequality",
    "Matern",
    "Polynomial",
    "Product",
    "Scaled",
    "Simplex",
    "Sum",
]
