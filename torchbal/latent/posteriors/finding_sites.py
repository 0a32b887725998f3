"""Runs a user's model on a few made-up rows, to find its hidden sites and to refuse what cannot be fitted."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions import constraints

from torchbal._internal.seeding import seeded
from torchbal.data import Schema
from torchbal.data.labels import show_all
from torchbal.errors import DataError
from torchbal.latent.defining.base import Encoder, LatentModule
from torchbal.latent.defining.quantiles import from_normal
from torchbal.latent.defining.sites import HiddenSites, Site, into_support, recorded
from torchbal.latent.rows import Rows, rows_of

_ROWS = 7
_MOST_FREE, _MOST_COMBINATIONS = 64, 256


def adopt_sites(module: LatentModule, schema: Schema) -> None:
    """Fit the module's Z, and its default guide, to its model. A model of one real vector "z" needs none of that."""
    rows, hidden = _made_up(schema), dict[str, Any]()
    with _trying(module):
        try:
            observed = _run(module.model, rows, hidden)
        except Exception as error:
            if _is_one_vector(module, rows, hidden):  # It may need its `start`. If it is at fault, the fit shows that.
                return
            if isinstance(error, DataError):
                raise
            raise DataError(
                f"{type(module).__name__}.model fails on {_ROWS} rows whose hidden sites have a leading dimension of "
                f"draws: {type(error).__name__}: {error}"
            ) from error
        if _is_one_vector(module, rows, hidden):
            return
        _check_shapes(hidden)
        sites = _ordered([_site(name, law) for name, law in hidden.items()], module)
        measured = _changed(module, observed, rows._replace(proxies=(rows.proxies == 0).double()))
        others = rows_of(part + (place >= 2) for place, part in enumerate(rows))  # The next arm, or a higher dose.
        if not measured or not _changed(module, observed, others):
            lacking = "the treatment" if measured else "any proxy"
            raise DataError(f"{type(module).__name__}.model does not observe {lacking}. Add a site with it as `obs`.")
        found = HiddenSites(sites, measured, type(module).guide is not LatentModule.guide)
        if found.own_guide and found.free_sizes:
            _check_guide(module, rows, hidden, found)
    _adopt(module, schema, found, rows)


@contextmanager
def _trying(module: LatentModule) -> Iterator[None]:
    """The made-up rows need not be valid, and must move neither the random numbers nor any running statistics."""
    modes = {part: part.training for part in module.modules()}
    try:
        with seeded(0), pyro.validation_enabled(False), torch.inference_mode(False), torch.enable_grad():
            module.eval()
            yield
    finally:
        for part, mode in modes.items():
            part.training = mode


def _made_up(schema: Schema) -> Rows:
    zeros = torch.zeros(_ROWS, len(schema.proxies) + len(schema.covariate_names), dtype=torch.float64)
    parts = *zeros.tensor_split([len(schema.proxies)], 1), torch.zeros(_ROWS, dtype=torch.long)
    return rows_of([*parts, *[zeros[:, 0]] * (schema.doses is not None)])


def _run(program: Callable[[Rows], None], rows: Rows, hidden: dict[str, Any]) -> dict[str, Tensor]:
    """The values of the observed sites. The distributions of the others are put into `hidden`."""

    def choose(name: str, law: Any) -> Tensor:
        hidden[name] = law
        return _some_value(name, law)

    sites = recorded(program, rows, choose)
    return {name: site["value"] for name, site in sites.items() if site["is_observed"]}


def _some_value(name: str, law: Any) -> Tensor:
    if (site := _site(name, law)).values is not None:
        return site.values[0].expand(1, _ROWS, *site.shape)
    value = into_support(law)(torch.full((1, _ROWS, *(site.free_shape or ())), 0.5, dtype=torch.float64))
    if value.requires_grad:
        raise DataError(f"The support of {name!r} depends on a parameter. Sample on a fixed range, and rescale that.")
    return value


def _site(name: str, law: Any) -> Site:
    shape = tuple(law.event_shape)
    if law.has_enumerate_support:
        return Site(name, shape, None, law.enumerate_support(expand=False).reshape(-1, *shape).detach())
    try:
        return Site(name, shape, tuple(into_support(law).inverse_shape(shape)))
    except NotImplementedError as error:
        raise DataError(
            f"The hidden site {name!r} is neither continuous nor a single choice whose values can be listed. Give each "
            "choice a site of its own, or sum the site out in the model."
        ) from error


def _is_one_vector(module: LatentModule, rows: Rows, hidden: dict[str, Any]) -> bool:
    """Whether the module can do without `HiddenSites`. It then keeps any `nodes` and `forward` of its own."""
    if not module.dimensions or hidden.keys() - {"z"} or module.balanced is not None:
        return False
    if not hidden or module.discrete or module.observes_z:
        return True
    try:
        support = hidden["z"].support
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        is_real = isinstance(support, type(constraints.real)) and hidden["z"].event_shape == (module.dimensions,)
        return is_real and isinstance(module.proposal(rows), dist.MultivariateNormal)
    except Exception:  # A distribution of the user's may declare no support, and a guide may need the `start` too.
        return True


def _ordered(sites: list[Site], module: LatentModule) -> tuple[Site, ...]:
    """The balanced ones first."""
    names = [site.name for site in sites]
    if not (balanced := _balanced(module, names)) or {*balanced} - {*names}:
        raise DataError(
            f"{type(module).__name__} balances {show_all(balanced) or 'nothing'}, and its hidden sites are "
            f"{show_all(names) or 'none'}. List one or more of them in `balanced`."
        )
    return tuple(sorted(sites, key=lambda site: site.name not in balanced))


def _balanced(module: LatentModule, names: list[str]) -> list[str]:
    given = module.balanced
    return names if given is None else [given] if isinstance(given, str) else list(given)


def _changed(module: LatentModule, observed: dict[str, Tensor], rows: Rows) -> frozenset[str]:
    """The observed sites that have other values in these `rows`."""
    again = _run(module.model, rows, {})
    return frozenset(name for name, value in observed.items() if not torch.equal(again[name], value))


def _check_shapes(laws: dict[str, Any]) -> None:
    for name, law in laws.items():
        if tuple(law.batch_shape) not in ((_ROWS,), (1, _ROWS)):
            raise DataError(
                f"The hidden site {name!r} has the batch shape {tuple(law.batch_shape)} for {_ROWS} rows. It must have "
                "one value for each row, inside `self.plate(rows)`: declare a vector with `.to_event(1)`. Make what "
                "all rows share an nn.Parameter."
            )


def _check_guide(module: LatentModule, rows: Rows, model: dict[str, Any], found: HiddenSites) -> None:
    guide: dict[str, Any] = {}
    _run(module.guide, rows, guide)
    if odd := (guide.keys() - model.keys()) | (found.free_sizes.keys() - guide.keys()):
        raise DataError(f"Only one of the model and the guide samples {show_all(sorted(odd))}. Sample it in both.")
    _check_shapes(guide)
    total = torch.zeros((), dtype=torch.float64)
    for name in found.free_sizes:
        wanted, own = _some_value(name, model[name]), _some_value(name, guide[name])
        if wanted.shape != own.shape or not torch.allclose(wanted, own):
            raise DataError(f"The guide gives {name!r} another shape or support than the model does. Make them agree.")
        from_normal(guide[name], into_support(guide[name]).inv(own).detach())
        total = total + guide[name].log_prob(own).sum()
    sites = recorded(module.model, rows, _some_value).values()
    joint = torch.stack([site["fn"].log_prob(site["value"]).sum() for site in sites]).sum()
    if stray := sorted(_reaching(total, module) - _reaching(joint, module)):
        raise DataError(f"Only the guide uses {show_all(stray)}. Keep the guide's parameters under `self.encoder`.")


def _reaching(value: Tensor, module: LatentModule) -> set[str]:
    """The parameters outside the encoder that a value depends on."""
    parameters = module.generative_parameters()
    if not (parameters and value.requires_grad):
        return set()
    slopes = torch.autograd.grad(value, list(parameters.values()), allow_unused=True)
    return {name for name, slope in zip(parameters, slopes, strict=True) if slope is not None}


def _adopt(module: LatentModule, schema: Schema, found: HiddenSites, rows: Rows) -> None:
    free, balanced = sum(found.free_sizes.values()), _balanced(module, [site.name for site in found.sites])
    combinations = math.prod(site.width for site in found.sites if site.values is not None)
    if free > _MOST_FREE or combinations > _MOST_COMBINATIONS:
        raise DataError(
            f"A row's hidden sites have {free} continuous dimensions and {combinations:,} combinations of discrete "
            f"values. The limits are {_MOST_FREE} and {_MOST_COMBINATIONS}."
        )
    if not free:
        module.encoder = nn.Module()
    elif not found.own_guide and type(module.encoder) in (Encoder, nn.Module):
        module.encoder = Encoder(schema, free)
    elif not found.own_guide and (size := module.encoder.double()(rows)[0].shape[-1]) != free:
        raise DataError(f"The encoder gives {size} means, and the hidden sites have {free} unconstrained dimensions.")
    traits = tuple(name for site in found.sites if site.name in balanced for name in site.entry_names)
    named = len(module.traits) == len(traits) and module.traits[0] != "factor 1"
    module.traits = module.traits if named else traits
    module.nuisance = sum(site.width for site in found.sites) - len(traits)
    module.discrete = len(found.sites) == 1 and not free
    module.dimensions, module._hidden = len(traits) if module.discrete else free, found
