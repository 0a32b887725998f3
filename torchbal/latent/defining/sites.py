"""The hidden sites of an ordinary Pyro model as one vector Z, which is what the fit and the balancing work with.

Z holds the values of the balanced sites and then those of the others, with a discrete value as its indicators. The
continuous sites are drawn from the guide, as functions of standard normal noise. The discrete ones are summed out.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Transform, biject_to

from torchbal._internal.stacking import call_with_state
from torchbal._internal.threads import exclusive
from torchbal.errors import DataError
from torchbal.latent.defining.quantiles import from_normal
from torchbal.latent.rows import Rows

Choose = Callable[[str, Any], Tensor]
"""From a hidden site's name and distribution to its value."""


class Recorder(Messenger):
    """Sets each hidden site, and keeps every site's distribution and value."""

    def __init__(self, choose: Choose) -> None:
        super().__init__()
        self.choose = choose
        self.sites: dict[str, Any] = {}

    def _pyro_param(self, message: Any) -> None:
        raise DataError(
            f"The model registers {message['name']!r} in Pyro's global parameter store, which every model in the "
            "process shares. Make it an nn.Parameter of the module."
        )

    def _pyro_sample(self, message: Any) -> None:
        if site_is_subsample(message):
            return
        if not message["is_observed"]:
            message["value"] = self.choose(message["name"], message["fn"])
        self.sites[message["name"]] = message


def recorded(program: Callable[[Rows], None], rows: Rows, choose: Choose) -> dict[str, Any]:
    """The sample sites of a model or a guide, by name."""
    with exclusive(), poutine.block(), Recorder(choose) as recorder:
        program(rows)
    return recorder.sites


def into_support(law: Any) -> Transform:
    """The map from unconstrained values. A mixture has the support of its components."""
    while isinstance(law, dist.torch_distribution.ExpandedDistribution):
        law = law.base_dist
    return biject_to(getattr(law, "component_distribution", law).support)


class Site(NamedTuple):
    name: str
    shape: tuple[int, ...]
    """Of one row's value."""
    free_shape: tuple[int, ...] | None
    """Of that value without its constraint. None if the site is discrete."""
    values: Tensor | None = None
    """(k, *shape): all that a discrete site can take."""

    @property
    def width(self) -> int:
        """How many entries of Z it has."""
        return math.prod(self.shape) if self.values is None else len(self.values)

    @property
    def entry_names(self) -> list[str]:
        if self.values is not None and not self.shape:
            return [f"{self.name} = {value:g}" for value in self.values.tolist()]
        return [self.name] if self.width == 1 else [f"{self.name} {k + 1}" for k in range(self.width)]

    def value(self, entries: Tensor) -> Tensor:
        """(B, n, *shape), from its entries (B, n, width) of Z."""
        if self.values is None:
            return entries.reshape(*entries.shape[:-1], *self.shape)
        return self.values.to(entries.device)[entries.argmax(-1)]


class _AllDrawn(Exception):
    """Ends a model early, since its observed sites are not needed to place the draws."""


@dataclass(frozen=True, eq=False)
class HiddenSites:
    sites: tuple[Site, ...]
    """In the order of Z."""
    measured: frozenset[str]
    """The observed sites that hold proxies."""
    own_guide: bool

    @cached_property
    def free_sizes(self) -> dict[str, int]:
        """How many normal numbers each continuous site takes."""
        return {site.name: math.prod(site.free_shape) for site in self.sites if site.free_shape is not None}

    @cached_property
    def combinations(self) -> list[dict[str, int]]:
        """Each way to pick one value of every discrete site. Without such sites there is one."""
        discrete = [site for site in self.sites if site.values is not None]
        picks = product(*(range(site.width) for site in discrete))
        return [{site.name: pick for site, pick in zip(discrete, each, strict=True)} for each in picks]

    def term_of(self, name: str) -> str:
        """The part of the likelihood that a site belongs to."""
        return "z" if any(site.name == name for site in self.sites) else "proxies" * (name in self.measured) or name

    def values(self, z: Tensor) -> dict[str, Tensor]:
        parts = z.split([site.width for site in self.sites], -1)
        return {site.name: site.value(part) for site, part in zip(self.sites, parts, strict=True)}

    def drawn(self, module: Any, rows: Rows, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Z (K·B, n, p) and the guide's log density (K·B, n), from `noise` (B, n, d) and the K `combinations`.

        Only the density has a gradient, and only in the guide's own parameters.
        """
        count, combinations = len(noise), self.combinations
        noise, entries = noise.repeat(len(combinations), 1, 1), dict[str, Tensor]()
        for site in (site for site in self.sites if site.values is not None):
            picks = torch.tensor([each[site.name] for each in combinations], device=noise.device)
            indicators = torch.nn.functional.one_hot(picks.repeat_interleave(count), site.width).to(noise)
            entries[site.name] = indicators[:, None].expand(-1, rows.size, -1)
        if not self.free_sizes:
            log_density = noise.new_zeros(noise.shape[:2])
        elif self.own_guide:
            fixed = {name: value.detach() for name, value in module.generative_parameters().items()}
            log_density = call_with_state(module, fixed, self._from_own_guide, module, rows, noise, entries)
        else:
            log_density = self._from_normal_guide(module, rows, noise, entries)
        return torch.cat([entries[site.name] for site in self.sites], -1), log_density

    def _free_parts(self, free: Tensor) -> Iterator[tuple[str, Tensor]]:
        shapes = {site.name: site.free_shape or () for site in self.sites}
        for name, part in zip(self.free_sizes, free.split([*self.free_sizes.values()], -1), strict=True):
            yield name, part.reshape(*part.shape[:2], *shapes[name])

    def _chooser(self, free: Tensor, entries: dict[str, Tensor], place: Callable[[Any, Tensor], Tensor]) -> Choose:
        """Sets a continuous site to `place` of its distribution and its part of `free`, and adds it to `entries`."""
        parts, sites = dict(self._free_parts(free)), {site.name: site for site in self.sites}

        def choose(name: str, law: Any) -> Tensor:
            if name in parts:
                with torch.no_grad():
                    entries[name] = place(law, parts[name]).reshape(*free.shape[:2], -1)
            return sites[name].value(entries[name])

        return choose

    def _from_own_guide(self, module: Any, rows: Rows, noise: Tensor, entries: dict[str, Tensor]) -> Tensor:
        sites = recorded(module.guide, rows, self._chooser(noise, entries, from_normal))
        return torch.stack([sites[name]["fn"].log_prob(sites[name]["value"]) for name in self.free_sizes]).sum(0)

    def _from_normal_guide(self, module: Any, rows: Rows, noise: Tensor, entries: dict[str, Tensor]) -> Tensor:
        """The guide is normal before each site is mapped into its support, which may depend on earlier sites."""
        loc, root = module.encoder(rows)
        guide = dist.MultivariateNormal(loc, scale_tril=root, validate_args=False)
        free, stretches = from_normal(guide, noise).detach(), list[Tensor]()

        def place(law: Any, part: Tensor) -> Tensor:
            value = (transform := into_support(law))(part)
            stretches.append(transform.log_abs_det_jacobian(part, value))
            return value

        choose = self._chooser(free, entries, place)

        def until_all_are_drawn(name: str, law: Any) -> Tensor:
            value = choose(name, law)
            if len(stretches) == len(self.free_sizes):
                raise _AllDrawn
            return value

        with torch.no_grad(), suppress(_AllDrawn):
            recorded(module.model, rows, until_all_are_drawn)
        return guide.log_prob(free) - torch.stack(stretches).sum(0)
