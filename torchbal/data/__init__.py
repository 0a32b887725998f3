"""Files and frames as checked tensors, and policies as matrices."""

from torchbal.data.encoding import encode_features
from torchbal.data.logged import LoggedData
from torchbal.data.policies import parse_policy
from torchbal.data.schema import Column, Schema

__all__ = ["Column", "LoggedData", "Schema", "encode_features", "parse_policy"]
