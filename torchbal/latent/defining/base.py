"""The base of every latent model: a Pyro model and guide in a plain `nn.Module`."""

import math
from collections.abc import Callable, Collection, Hashable
from copy import deepcopy
from typing import Any, cast

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor, nn

from torchbal._internal.symmetry import canonical_columns
from torchbal.data import Schema
from torchbal.errors import DataError
from torchbal.latent.defining.features import ProxyFeatures
from torchbal.latent.defining.nodes import Nodes, Spread, row_rotations, standard_nodes
from torchbal.latent.defining.sites import Choose, HiddenSites, recorded
from torchbal.latent.raw_values import RawValues
from torchbal.latent.rows import Rows
from torchbal.latent.settings import LatentTuning

_CHUNK_ELEMENTS = 1_000_000


def mlp(inputs: int, hidden: int, outputs: int, layers: int = 1) -> nn.Sequential:
    """A network that starts as the zero function."""
    stack: list[nn.Module] = []
    for width in [inputs] + [hidden] * (layers - 1):
        stack += [nn.Linear(width, hidden), nn.SiLU()]
    last = nn.Linear(hidden, outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(*stack, last).double()


class WithHead(nn.Module):
    """A user's network from `inputs` numbers to features, followed by a linear layer that starts at zero."""

    def __init__(self, build: Callable[[int], nn.Module], inputs: int, outputs: int, role: str) -> None:
        super().__init__()
        wanted = (
            f"The {role} must take the number of inputs, {inputs}, and return a module from (n, {inputs}) to (n, k)"
        )
        try:
            self.body = deepcopy(build(inputs)).double()
            with torch.no_grad():
                _, width = self.body.eval()(torch.zeros(2, inputs, dtype=torch.float64)).shape
        except (AttributeError, RuntimeError, TypeError, ValueError) as error:
            raise DataError(f"{wanted}, but: {error}") from error
        self.head = mlp(width, width, outputs)[-1]

    def forward(self, inputs: Tensor) -> Tensor:
        return self.head(self.body(inputs.flatten(0, -2))).unflatten(0, inputs.shape[:-1])


class Encoder(nn.Module):
    """A network from a row's proxies, covariates and treatment to a normal distribution over Z."""

    def __init__(
        self,
        schema: Schema,
        dimensions: int,
        hidden: int = 64,
        layers: int = 2,
        own: Callable[[int], nn.Module] | None = None,
    ) -> None:
        super().__init__()
        self.features = ProxyFeatures(schema.proxies)
        self.arms, self.dimensions = len(schema.treatments), dimensions
        inputs = 2 * self.features.size + len(schema.covariate_names) + self.arms
        outputs = dimensions * (dimensions + 1)
        self.network = WithHead(own, inputs, outputs, "encoder") if own else mlp(inputs, hidden, outputs, layers)

    def forward(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """The mean (n, p) and a lower-triangular root (n, p, p) of the covariance."""
        outputs = self.network(self._inputs(rows)).unflatten(-1, (self.dimensions + 1, self.dimensions))
        raw = outputs[:, 1:]
        scale = raw.diagonal(dim1=-2, dim2=-1).clamp(-7, 3).exp()
        return outputs[:, 0], scale[:, :, None] * raw.tril(-1) + scale.diag_embed()

    def _inputs(self, rows: Rows) -> Tensor:
        arms = nn.functional.one_hot(rows.treatment, self.arms)
        return torch.cat([self.features.filled(rows.proxies), rows.covariates, arms], -1).clamp(-6, 6)

    @torch.no_grad()
    def _align(self, rows: Rows) -> None:
        """Deal the random starting weights out to the inputs by what they hold, and not by their place or sign."""
        if isinstance(self.network, nn.Sequential):
            (order, signs), weights = canonical_columns(self._inputs(rows)), cast(Tensor, self.network[0].weight)
            weights.copy_(weights[:, order.argsort()] * signs)


def _only_z(z: Tensor) -> Choose:
    def choose(name: str, law: Any) -> Tensor:
        if name != "z":
            raise DataError(
                f"The model samples {name!r} for some rows, and did not for made-up rows before its `start`. It must "
                "run on any rows, and sample the same sites for all."
            )
        return z

    return choose


class LatentModule(nn.Module):
    """A Pyro model of (Z, X, T) given the covariates, with an amortized guide for Z.

    A subclass keeps its parameters as `nn.Parameter`s and defines `model`. Inside `self.plate(rows)`, the model
    samples its hidden sites, and observes the proxies and the treatment. A hidden site may have any continuous
    distribution, or a discrete one that is then summed out, and its value arrives with the shape (draws, n, ...). The
    guide's parameters belong under `self.encoder`, and those of the logging policy under `self.treatment`.

    Args:
        schema: That of the log.
        dimensions: The size of Z. It is found from the model, so it may be left out.
        encoder: The default guide's network, from rows to a mean (n, d) and a lower-triangular root (n, d, d) of the
            covariance of the unconstrained continuous sites. The default has two hidden layers.
    """

    supports: Collection[str] | None = None
    """Which of "covariates", "dose", "seen_by_logger", "reliability", "error_sd", "replicates", "views" and "verified"
    the model honours. A log with another of these is refused. With None it gets the first two, and any other that
    changes its likelihood."""
    balanced: Collection[str] | None = None
    """The names of the hidden sites that are confounders. By default all are."""
    identified = True
    """Whether the likelihood pins the parameters down, so that its information matrix measures their error."""
    discrete = False
    """Whether Z is a one-hot class."""
    nuisance = 0
    """How many of Z's last dimensions are noise that proxies share, and no confounder."""
    observes_z = False
    """Whether the draws stand for observed columns, whose values then are the `likelihood_nodes`."""
    on_lattice = False
    """Whether a fitted model's draws come from its exact posterior on points that all rows share."""
    linear = False
    """Whether the draws serve only an outcome that is linear in them."""
    noise_factor = 1.0
    """The proxies' likelihood is raised to the power 1 / noise_factor, for sensitivity analysis."""
    _tuning = LatentTuning()
    _row_key: Tensor
    _hidden: HiddenSites | None = None
    """None for a model whose one hidden site is the real vector "z", under a normal guide."""

    def __init__(self, schema: Schema, dimensions: int = 0, encoder: nn.Module | None = None) -> None:
        super().__init__()
        self.dimensions, self._raw_values = dimensions, RawValues(schema)
        self.traits = tuple(f"factor {k + 1}" for k in range(dimensions))
        self.encoder = encoder if encoder is not None else Encoder(schema, dimensions) if dimensions else nn.Module()
        self.width = sum(max(1, len(column.levels)) for column in schema.proxies) + len(schema.treatments)
        self.register_buffer("_row_key", torch.zeros(2, 0, dtype=torch.float64), persistent=False)

    def plate(self, rows: Rows) -> pyro.plate:
        """The Pyro plate over the `rows`."""
        return pyro.plate("rows", rows.size, dim=-1, device=str(rows.treatment.device))

    def raw(self, rows: Rows, name: Hashable = None) -> Tensor:
        """The `rows`' proxies (n, q) in the table's own units, with NaN where one is missing. A label is its code.

        Args:
            rows: As the model or the guide got them.
            name: Of a trait, a column of vectors or another proxy, to get only its columns. It may be a pattern.
        """
        return self._raw_values(rows, name)

    def start(self, rows: Rows) -> None:
        """Set starting values from the training `rows`."""

    def model(self, rows: Rows) -> None:
        """The Pyro model of Z and of the `rows`' proxies and treatments, given their covariates."""
        raise NotImplementedError

    def guide(self, rows: Rows) -> None:
        """A normal guide for the `rows`. A subclass's own samples each continuous hidden site, and no discrete one."""
        loc, root = self.encoder(rows)
        with self.plate(rows):
            pyro.sample("z", dist.MultivariateNormal(loc, scale_tril=root, validate_args=False))

    def residuals(self, rows: Rows, z: Tensor) -> Tensor | None:
        """For diagnostics: (B, n, features + m) residuals of the `rows`' proxies and arms, with mean zero given `z`."""
        return None

    def sites(self, rows: Rows, z: Tensor) -> dict[str, Any]:
        """The model's sample sites for the `rows`, by name, at the draws `z` (B, n, p)."""
        if self._hidden is None:
            return recorded(self.model, rows, _only_z(z))
        values = self._hidden.values(z)
        return recorded(self.model, rows, lambda name, _: values[name])

    def forward(self, rows: Rows, z: Tensor) -> Tensor:
        """log p(z, x, t | covariates), of shape (B, n), for z of shape (B, n, p)."""
        return sum(self._log_terms(rows, z).values(), z.new_zeros(z.shape[:-1]))

    def _log_terms(self, rows: Rows, z: Tensor) -> dict[str, Tensor]:
        """The parts of `forward`, by the names of their sites."""
        terms: dict[str, Tensor] = {}
        for name, site in self.sites(rows, z).items():
            name = name if self._hidden is None else self._hidden.term_of(name)
            scale = site["scale"] / self.noise_factor if name.startswith("proxies") else site["scale"]
            term = scale_and_mask(site["fn"].log_prob(site["value"]), scale, site["mask"])
            terms[name] = terms[name] + term if name in terms else term
        return terms

    def proposal(self, rows: Rows) -> Any:
        """The guide's distribution of Z for the `rows`."""
        return recorded(self.guide, rows, _only_z(rows.proxies.new_zeros(rows.size, self.dimensions)))["z"]["fn"]

    def classes(self, rows: Rows) -> Tensor:
        """Every value of a discrete Z, for each of the `rows`: (p, n, p)."""
        identity = torch.eye(self.dimensions, dtype=rows.proxies.dtype, device=rows.proxies.device)
        return identity[:, None].expand(-1, rows.size, -1)

    def nodes(self, rows: Rows, count: int | None = None, seed: int = 0) -> Nodes:
        """About `count` draws from the guide for each of the `rows`, fixed by `seed`. A discrete Z is summed out."""
        if self.discrete:
            z = self.classes(rows)
            return Nodes(z, z.new_zeros(z.shape[:2]), z.new_zeros(len(z), 1).log_softmax(0))
        if self._hidden is not None:
            return self._nodes_of_sites(self._hidden, rows, count, seed)
        return Spread.of(*self._guide_moments(rows), self._turns(rows, seed)).nodes(self._standard_nodes(count, seed))

    @torch.no_grad()
    def _nodes_of_sites(self, hidden: HiddenSites, rows: Rows, count: int | None, seed: int) -> Nodes:
        points, log_mass = (part.to(rows.proxies) for part in self._standard_nodes(count, seed))
        turns = self._turns(rows, seed) if self.dimensions > 1 else points.new_ones(self.dimensions, self.dimensions)
        noise = torch.einsum("nij,bj->bni", turns.expand(rows.size, -1, -1), points)
        (z, log_density), log_mass = hidden.drawn(self, rows, noise), log_mass.repeat(self._combinations)[:, None]
        return Nodes(z, log_mass - log_density, log_mass - math.log(self._combinations))

    @property
    def _combinations(self) -> int:
        """A row's nodes are so many equal blocks, one for each combination of its discrete sites' values."""
        return 1 if self._hidden is None else len(self._hidden.combinations)

    def _turns(self, rows: Rows, seed: int) -> Tensor:
        """For each of the `rows`, the orthogonal matrix (p, p) that turns the standard points."""
        rotations = row_rotations(rows, self.dimensions, seed, self._tuning.rotations, self._row_key)
        return rotations if (signs := self._signs()) is None else signs[:, None] * rotations

    def _signs(self) -> Tensor | None:
        """(p,): multiplied into all standard draws, so that a dimension of Z that is negated gets mirrored draws."""
        return None

    def _standard_nodes(self, count: int | None, seed: int) -> tuple[Tensor, Tensor]:
        return standard_nodes(self.dimensions, count, seed, self._tuning)

    def _guide_moments(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """The means (n, p), and the lower-triangular roots (n, p, p) of the covariances."""
        proposal = self.proposal(rows)
        if not isinstance(proposal, dist.MultivariateNormal):
            raise DataError(f"The guide must sample 'z' from a MultivariateNormal, not {type(proposal).__name__}.")
        return proposal.loc, proposal.scale_tril

    def likelihood_nodes(self, rows: Rows, count: int | None = None, seed: int = 0) -> Nodes:
        """What the likelihood sums over: the `nodes` for these `rows`, `count` and `seed`, unless Z is observed."""
        return self.nodes(rows, count, seed)

    def log_likelihood(self, rows: Rows, nodes: Nodes) -> Tensor:
        """The importance-weighted estimate (n,) of log p(x, t | covariates) in the `rows`, from their `nodes`."""
        return (self(rows, nodes.z) + nodes.log_volume).logsumexp(0)

    def chunk_rows(self, count: int | None = None) -> int:
        """How many rows of `count` draws to take at once, so that the temporaries stay in the processor's cache."""
        return max(32, _CHUNK_ELEMENTS // (self.draw_count(count) * self.width))

    def draw_count(self, count: int | None = None) -> int:
        """How many draws a row gets if `count` are asked for."""
        return self.dimensions if self.discrete else len(self._standard_nodes(count, 0)[0]) * self._combinations

    def generative_parameters(self, prefix: str = "") -> dict[str, nn.Parameter]:
        """The model's parameters, without the guide's, whose names start with `prefix`."""
        return {
            name: value
            for name, value in self.named_parameters()
            if name.startswith(prefix) and not name.startswith("encoder.") and value.requires_grad and value.numel()
        }
