"""What it takes to build a latent module again: for a refit, or from a saved file."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

import torch

from torchbal.data import Schema
from torchbal.errors import DataError
from torchbal.latent.defining.coding import Coding
from torchbal.latent.fitting.careless import analytic_likelihood
from torchbal.latent.fitting.lattice import LatticeLikelihood
from torchbal.latent.fitting.likelihood import Likelihood
from torchbal.latent.settings import LatentTuning

if TYPE_CHECKING:
    from torchbal.latent.defining.base import LatentModule

# A saved file names one of these keys, and never a class. The classes are imported on use, because they import Pyro.
BUILT_IN: dict[str, tuple[str, str]] = {
    "factor": ("factor.FactorModule", "factor model, {dimensions} trait{s}"),
    "classes": ("classes.ClassModule", "latent class model, {dimensions} classes"),
    "mixture": ("classes.MixtureModule", "Gaussian mixture, {dimensions} classes"),
    "bridge": ("bridge.BridgeModule", "proximal bridge, {dimensions} dimension{s}"),
    "verified": ("verified.VerifiedModule", "calibration on verified rows"),
    "flexible": ("flexible.module.FlexibleModule", "flexible model, {dimensions} trait{s}"),
    "vae": ("vae.VAEModule", "deep VAE, {dimensions} dimension{s}"),
}


@dataclass(frozen=True)
class Recipe:
    """A key of `BUILT_IN` with its arguments, or "custom" with the user's `factory`."""

    kind: str
    options: dict[str, Any] = field(default_factory=dict)
    factory: Callable[[Schema], LatentModule] | None = None
    repairs: tuple[dict[str, Any], ...] = ()
    """The kind and the settings of each."""
    version: int = 2
    """From 2 on, the likelihood is analytic where it can be, and `MeasuredModule.screen` applies."""
    tuning: LatentTuning = field(default_factory=LatentTuning)
    networks: dict[str, Any] = field(default_factory=dict)
    """The user's makers of networks, by the module's argument that takes each."""
    members: int = 0
    """The size of its ensemble."""
    coding: Coding = Coding()  # noqa: RUF009

    @property
    def analytic(self) -> bool:
        return self.version > 1 and self.kind in ("factor", "classes")

    @property
    def quick(self) -> bool:
        """Whether Newton steps on its likelihood can fit it from the start."""
        return self.analytic or self.kind == "flexible"

    @property
    def solved(self) -> bool:
        """Whether it needs no training."""
        return self.kind in ("bridge", "verified")

    @property
    def likelihood(self) -> Callable[..., Likelihood]:
        if self.kind == "flexible":
            return LatticeLikelihood
        return analytic_likelihood if self.analytic else Likelihood

    @property
    def description(self) -> str:
        if self.kind == "custom":
            return "custom Pyro model"
        text = BUILT_IN[self.kind][1].format(**self.options, s="s" * (self.options["dimensions"] > 1))
        return f"{text}, second start" if self.options.get("skip") else text

    def _class(self) -> Callable[..., LatentModule]:
        file, _, name = BUILT_IN[self.kind][0].rpartition(".")
        return getattr(import_module(f"torchbal.latent.defining.{file}"), name)

    def build(self, schema: Schema, device: torch.device) -> LatentModule:
        from torchbal.latent.defining.base import LatentModule
        from torchbal.latent.posteriors.finding_sites import adopt_sites

        schema = self.coding.schema(schema)
        with torch.device("cpu"):
            module = self.factory(schema) if self.factory else self._class()(schema, **self.options, **self.networks)
        if not isinstance(module, LatentModule):
            raise DataError(f"A custom model must be a torchbal.latent.LatentModule, not {type(module).__name__}.")
        module._tuning, module._row_key = self.tuning, torch.tensor(self.coding.key, dtype=torch.float64, device="cpu")
        if self.kind == "custom" and self.tuning.any_sites:
            with torch.device("cpu"):
                adopt_sites(module.double(), schema)
        if self.kind not in ("custom", "bridge", "verified", "flexible"):
            self._complete(module)
        return module.to(device, torch.float64, non_blocking=True)

    def _complete(self, module: Any) -> None:
        from torchbal.latent.repairs.catalog import KINDS

        module.measurement.noise_floor, module.measurement.centered = self.tuning.noise_floor, self.tuning.symmetric
        module.further_steps = self.tuning.range_steps if self.coding.cuts else 0
        if self.version > 1:
            module.screen()
        for entry in self.repairs:
            module.add(KINDS[entry["kind"]](module, **entry["settings"]))

    def shape(self, module: LatentModule, schema: Schema) -> Hashable:
        """As `Task.shape`. Code that is not ours may branch on its data, or draw random numbers."""
        if self.kind in ("custom", "bridge", "verified") or self.networks:
            return None
        columns = layout(self.coding.schema(schema)), [own.missing_share > 0 for own in schema.proxies if self.repairs]
        options = {name: value for name, value in self.options.items() if name != "skip"}
        sizes = [tuple(value.shape) for value in module.state_dict().values()]
        warped = module.warp.bent.tolist() if self.kind == "factor" else None  # type: ignore[union-attr,operator]
        return repr((self.kind, options, self.repairs, columns, sizes, warped, bool(self.coding.cuts))), self.tuning

    def of(self, module: Any) -> Recipe:
        """The recipe of a module that was built from this one and then repaired."""
        return replace(self, repairs=tuple({"kind": each.kind, "settings": each.settings} for each in module.repairs))


def layout(schema: Schema) -> Hashable:
    """Equal for logs whose built-in models run the same code on tensors of the same shapes."""
    proxies = tuple(
        (own.kind, len(own.levels), own.trait, own.seen, own.noise is None, own.noise_column, own.replicate)
        for own in schema.proxies
    )
    return proxies, len(schema.covariate_names), len(schema.treatments)
