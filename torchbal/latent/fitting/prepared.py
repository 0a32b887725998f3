"""Rows with all that stays the same while a fit moves the generative parameters."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchbal.latent.defining.nodes import Nodes, Spread
from torchbal.latent.rows import Rows


class Prepared:
    """Rows of a factor or class model, with the output of its guide's network.

    Attributes:
        rows: As the model's parts see them.
        complete: Whether they have all continuous proxies.
    """

    def __init__(self, module: Any, raw: Rows, draws: int | None, seed: int) -> None:
        self.module, self.raw, self.draws, self.seed = module, raw, draws, seed
        self.rows, self.log_jacobian = module.prepared(raw), module.log_jacobian(raw)
        self.complete = not module.measurement.by_kind(raw)[0].isnan().any()
        self._modes: Tensor | None = None

    @cached_property
    @torch.no_grad()
    def _correction(self) -> Spread:
        shift, stretch = self.module.encoder(self.rows)
        return Spread.of(shift, stretch, self.module._turns(self.raw, self.seed))

    @property
    def standard(self) -> tuple[Tensor, Tensor]:
        return self.module._standard_nodes(self.draws, self.seed)

    def spread(self) -> Spread:
        """That of a factor model's own draws, as a smooth function of its generative parameters."""
        return self._correction.within(*self.module.laplace(self.rows))

    @torch.no_grad()
    def nodes(self) -> Nodes:
        """At first the module's own. Later ones start from the last, and keep the first output of its network."""
        if self.module.discrete:
            return self.module.nodes(self.raw)
        self._modes, roots = self.module.laplace(self.rows, self._modes)
        nodes = self._correction.within(self._modes, roots).nodes(self.standard)
        # Modes that a wild step has spoiled are no start for the next.
        self._modes = self._modes if self._modes.isfinite().all() else None
        return nodes
