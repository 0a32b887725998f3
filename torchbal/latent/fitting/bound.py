"""The variational objective of one model, as a function of its rows and of given noise, so that it can be stacked."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from torchbal.latent.defining.base import LatentModule
from torchbal.latent.defining.nodes import LOG_ROOT_2PI
from torchbal.latent.rows import Rows

HELD_OUT = ("held_out_bound", "reconstruction", "kl", "treatment_likelihood", "evenness")


class Bound(nn.Module):
    """The importance-weighted bound on log p(x, t | covariates). It is exact where Z is a class or is observed.

    Args:
        module: The latent model with its guide.
        size: The number of training rows, among which the parameters' prior is shared.
    """

    def __init__(self, module: LatentModule, size: int) -> None:
        super().__init__()
        self.module, self.size = module, size
        self.exact = module.discrete or module.observes_z or not module.dimensions
        # Listed once, because under `vmap` no parameter appears to require a gradient.
        self.generative_names = list(module.generative_parameters())

    def forward(self, rows: Rows, weights: Tensor, noise: Tensor | None = None) -> Tensor:
        """A training step on rows with weights (n,), if standard normal noise (particles, n, p) is given.

        It returns (2,): the loss, −bound − log prior / size, and the mean bound. Without noise it validates, and
        returns (5,): the weighted sums of the `held_out` figures.
        """
        if noise is None:
            return self.held_out(rows) @ weights
        bound = (weights * self.objective(rows, noise)).mean()
        return torch.stack([-bound - self.log_prior() / self.size, bound])

    def objective(self, rows: Rows, noise: Tensor) -> Tensor:
        """(n,): the bound, whose gradient is the bound's in the model, and the wake phase's in the guide.

        The wake phase of reweighted wake-sleep widens the guide to cover the posterior, as importance weighting needs.
        """
        if self.exact:
            return self.module.log_likelihood(rows, self.module.likelihood_nodes(rows))
        hidden = self.module._hidden
        z, log_guide = self._normal_draws(rows, noise) if hidden is None else hidden.drawn(self.module, rows, noise)
        log_ratio = self.module(rows, z) - log_guide.detach()
        # Subtracting the mean weight leaves the expected gradient as it is.
        wake = ((log_ratio.detach().softmax(0) - 1 / len(z)) * log_guide).sum(0)
        return log_ratio.logsumexp(0) - math.log(len(noise)) + wake - wake.detach()

    def _normal_draws(self, rows: Rows, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The guide's draws, and its log density there, which alone has a gradient."""
        loc, root = self.module._guide_moments(rows)
        noise = noise if (signs := self.module._signs()) is None else noise * signs
        deviations = (root.detach() * noise[..., None, :]).sum(-1)
        z = loc.detach() + deviations
        if self.module.dimensions == 1:
            whitened = (z - loc) / root[..., 0]
        else:
            whitened = torch.linalg.solve_triangular(root, (z - loc).permute(1, 2, 0), upper=False).permute(2, 0, 1)
        return z, -0.5 * whitened.square().sum(-1) - (root.diagonal(dim1=-2, dim2=-1).log() + LOG_ROOT_2PI).sum(-1)

    def held_out(self, rows: Rows) -> Tensor:
        """(5, n): the figures named in `HELD_OUT`, from the guide's quasi-random draws."""
        z, log_volume, log_mass = self.module.likelihood_nodes(rows, self.module._tuning.held_out_draws)
        terms = self.module._log_terms(rows, z)
        custom_joint = type(self.module).forward is not LatentModule.forward
        joint = self.module(rows, z) if custom_joint else sum(terms.values(), torch.zeros_like(log_volume))
        log_weights = (joint + log_volume).log_softmax(0)
        if self.exact:
            log_mass = log_weights.clamp(min=-700)
        elif (blocks := self.module._combinations) > 1:  # The discrete sites have their exact posterior.
            shares = log_weights.unflatten(0, (blocks, -1)).logsumexp(1, keepdim=True).clamp(min=-700)
            log_mass = (shares + log_mass.unflatten(0, (blocks, -1)).log_softmax(1)).flatten(0, 1)
        mass, zero = log_mass.exp(), torch.zeros_like(joint)
        prior, treatment = terms["z"], terms.get("treatment", zero)
        parts = joint - prior - treatment, log_mass - log_volume - prior, treatment
        evenness = (-(2 * log_weights - log_mass).logsumexp(0)).exp()
        return torch.stack([(joint + log_volume).logsumexp(0), *((mass * each).sum(0) for each in parts), evenness])

    def log_prior(self) -> Tensor:
        """The normal prior of the model's parameters, up to a constant. The guide's have none."""
        values = dict(self.module.named_parameters())
        squares = [values[name].square().sum() for name in self.generative_names]
        zero = torch.zeros((), dtype=torch.float64, device="cpu")
        return -sum(squares, zero) / (2 * self.module._tuning.prior_scale**2)

    def optimizer(self, values: Mapping[str, Tensor], rate: float, fused: bool | None = None) -> torch.optim.Adam:
        """Adam for `values`, which are this module's parameters by name, or stacks of them."""
        return torch.optim.Adam(self.parameter_groups(values, rate), betas=(0.8, 0.99), fused=fused)

    def parameter_groups(self, values: Mapping[str, Tensor], rate: float) -> list[dict]:
        """For an optimizer. The weights of networks move more slowly than loadings and the like."""
        layers = (name for name, layer in self.named_modules() if isinstance(layer, nn.Linear))
        networks = (*(f"{name}." for name in layers), "module.encoder.", "module.decoder.")
        slow = {name for name in values if name.startswith(networks)}
        groups = [
            {"params": [value for name, value in values.items() if name not in slow], "lr": rate},
            {
                "params": [values[name] for name in values if name in slow],
                "lr": rate * self.module._tuning.network_pace,
            },
        ]
        return [group for group in groups if group["params"]]
