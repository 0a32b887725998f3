"""Files and frames as checked tensors, and policies as matrices."""

from torchbal.data.encoding import encode_features
from torchbal.data.files.reading import read_table
from torchbal.data.logged import LoggedData
from torchbal.data.policies import parse_policy
from torchbal.data.schema import Column, Schema
from torchbal.data.shards import ShardedLog

__all__ = ["Column", "LoggedData", "Schema", "ShardedLog", "encode_features", "parse_policy", "read_table"]
