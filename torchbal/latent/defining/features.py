"""Proxies as plain numbers."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchbal.data import Column, Schema

# Saved parameters are laid out in this order, so it does not follow the list in `torchbal.data`.
KINDS = ("continuous", "binary", "ordinal", "categorical")


class ProxyFeatures(nn.Module):
    """Some proxies as plain numbers, ordered by kind: an indicator per category, one number for any other column."""

    owner: Tensor
    level: Tensor
    center: Tensor
    spread: Tensor

    def __init__(self, columns: Sequence[Column], chosen: Sequence[int] | None = None) -> None:
        super().__init__()
        owner: list[int] = []
        level: list[int] = []
        center: list[float] = []
        for j in sorted(range(len(columns)) if chosen is None else chosen, key=lambda j: KINDS.index(columns[j].kind)):
            count = len(columns[j].levels)
            codes = range(count) if columns[j].kind == "categorical" else [-1]
            owner += [j] * len(codes)
            level += codes
            center += [max(count - 1, 0) / 2] * len(codes)
        middle = torch.tensor(center, dtype=torch.float64)
        self.register_buffer("owner", torch.tensor(owner, dtype=torch.long), persistent=False)
        self.register_buffer("level", torch.tensor(level, dtype=torch.long), persistent=False)
        self.register_buffer("center", middle, persistent=False)
        self.register_buffer("spread", torch.where(middle > 0, middle, 1.0), persistent=False)
        self.size, self._numbers = len(owner), level.count(-1)
        self.names = [
            f"{columns[j].name}" + (f"={columns[j].levels[k]}" if k >= 0 else "")
            for j, k in zip(owner, level, strict=True)
        ]

    @classmethod
    def of(cls, schema: Schema, device: torch.device) -> "ProxyFeatures":
        """Of all proxies, for use outside a model."""
        with torch.device("cpu"):
            return cls(schema.proxies).to(device)

    def forward(self, proxies: Tensor) -> Tensor:
        """(n, size), NaN where the proxy is missing."""
        values, count = proxies.index_select(-1, self.owner), self._numbers
        values[..., :count].sub_(self.center[:count]).div_(self.spread[:count])
        # Codes are whole numbers, so this leaves 1 at the level and 0 at the others, without a copy.
        values[..., count:].sub_(self.level[count:]).abs_().neg_().add_(1).clamp_min_(0)
        return values

    def filled(self, proxies: Tensor) -> Tensor:
        """(n, 2 · size): the features with zeros for what is missing, then indicators of what is missing."""
        gaps = (features := self(proxies)).isnan()
        return torch.cat([features.nan_to_num_(), gaps.to(features.dtype)], -1)
