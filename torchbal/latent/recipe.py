"""What it takes to build a latent module again: for a refit, or from a saved file."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch

from torchbal.data import Schema
from torchbal.errors import DataError
from torchbal.latent.classes import ClassModule, MixtureModule
from torchbal.latent.factor import FactorModule
from torchbal.latent.module import LatentModule
from torchbal.latent.vae import VAEModule

# A saved file names one of these keys, and never a class.
BUILT_IN: dict[str, tuple[Callable[..., LatentModule], str]] = {
    "factor": (FactorModule, "factor model, {dimensions} trait{s}"),
    "classes": (ClassModule, "latent class model, {dimensions} classes"),
    "mixture": (MixtureModule, "Gaussian mixture, {dimensions} classes"),
    "vae": (VAEModule, "deep VAE, {dimensions} dimension{s}"),
}


@dataclass(frozen=True)
class Recipe:
    """A key of `BUILT_IN` with its arguments, or "custom" with the user's `factory`."""

    kind: str
    options: dict[str, Any] = field(default_factory=dict)
    factory: Callable[[Schema], LatentModule] | None = None

    @property
    def description(self) -> str:
        if self.kind == "custom":
            return "custom Pyro model"
        text = BUILT_IN[self.kind][1].format(**self.options, s="s" * (self.options["dimensions"] > 1))
        return f"{text}, second start" if self.options.get("skip") else text

    def build(self, schema: Schema, device: torch.device) -> LatentModule:
        with torch.device("cpu"):
            module = self.factory(schema) if self.factory else BUILT_IN[self.kind][0](schema, **self.options)
        if not isinstance(module, LatentModule):
            raise DataError(f"A custom model must be a torchbal.latent.LatentModule, not {type(module).__name__}.")
        return module.to(device, torch.float64)
