"""Draws from a guide's distributions as functions of standard normal noise, so that quasi-random points can serve."""

from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from scipy import special
from torch import Tensor
from torch import distributions as plain
from torch.nn.functional import pad

from torchbal.errors import DataError

# A draw must stay inside its support, where every density is finite.
_TINY, _NEARLY_ONE = 1e-100, 1 - 1e-12


def from_normal(law: Any, noise: Tensor) -> Tensor:
    """A draw from the `law` for each draw of `noise`, whose last dimensions are those of one unconstrained value."""
    if isinstance(law, plain.Independent | dist.torch_distribution.ExpandedDistribution):
        return from_normal(law.base_dist, noise)
    if isinstance(law, plain.TransformedDistribution):
        return plain.ComposeTransform(law.transforms)(from_normal(law.base_dist, noise))
    if isinstance(law, plain.Normal):
        return law.loc + law.scale * noise
    if isinstance(law, plain.MultivariateNormal | plain.LowRankMultivariateNormal):
        return law.loc + (law.scale_tril * noise[..., None, :]).sum(-1)
    levels = torch.special.ndtr(noise).clamp(_TINY, _NEARLY_ONE)
    if isinstance(law, plain.Dirichlet):
        # Each share is a beta fraction of what the earlier ones have left.
        later = law.concentration.flip(-1).cumsum(-1).flip(-1)[..., 1:]
        fractions = _beta(law.concentration[..., :-1], later, levels)
        return pad(fractions, (0, 1), value=1.0) * pad((1 - fractions).cumprod(-1), (1, 0), value=1.0)
    if isinstance(law, plain.Beta):
        return _beta(law.concentration1, law.concentration0, levels)
    if isinstance(law, plain.Gamma):
        return _on_host(special.gammaincinv, law.concentration, levels).clamp(min=_TINY) / law.rate
    if isinstance(law, plain.StudentT):
        return law.loc + law.scale * _on_host(special.stdtrit, law.df, levels)
    try:
        return law.icdf(levels)
    except (AttributeError, NotImplementedError) as error:
        raise DataError(
            f"The guide samples from a {type(law).__name__}, which has no quantile function. Use a normal, Student, "
            "gamma, beta or Dirichlet distribution, one with `icdf`, or a TransformedDistribution of any of these."
        ) from error


def _beta(first: Tensor, second: Tensor, levels: Tensor) -> Tensor:
    return _on_host(special.betaincinv, first, second, levels).clamp(_TINY, _NEARLY_ONE)


def _on_host(function: Callable[..., Any], *arguments: Tensor) -> Tensor:
    """PyTorch lacks these quantile functions."""
    return torch.from_numpy(function(*(each.detach().cpu().double().numpy() for each in arguments))).to(arguments[-1])
