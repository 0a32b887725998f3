"""The features that trained networks give to any rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbal._internal.threads import exclusive
from torchbal.errors import DataError, SolverError
from torchbal.estimators.weighting.points import Points
from torchbal.estimators.weighting.tuning import NetworkTuning
from torchbal.latent.rows import slices

# Of the draws that pass through a network at once. On a CPU, its activations then stay in the cache.
_TILE_DRAWS = {"cpu": 2**13}
_ACCELERATOR_TILE_DRAWS = 2**20
_TENSORS = ("turns", "spreads", "units", "folds", "waves")


@dataclass(frozen=True, eq=False)
class LearnedFeatures:
    """φ(z), from several networks whose outputs are turned into common coordinates and averaged. It can be pickled.

    Attributes:
        networks: For each fold, those that were trained without it.
        turns: (folds, starts, 1 + d, r), from a network's (1, outputs) to the common coordinates.
        spreads: (r,), by which the features' means are divided where they are balanced as linear terms.
        units, folds: The sorted codes of the rows or clusters that the networks were trained on, and each one's fold.
        pooled: Whether a row gets the average of all networks, and not only of those that never saw it.
        waves: (k, p), the frequencies ω of further features cos(ω′z) and sin(ω′z), which follow the networks'.
        most_waves: How many of those may be sought.
    """

    networks: Sequence[Sequence[nn.Module]]
    turns: Tensor
    spreads: Tensor
    units: Tensor
    folds: Tensor
    pooled: bool
    waves: Tensor
    most_waves: int = 0

    @classmethod
    @torch.no_grad()
    def aligned(
        cls,
        networks: Sequence[Sequence[nn.Module]],
        sample: Tensor,
        units: Tensor,
        folds: Tensor,
        pooled: bool,
        most: int,
        tuning: NetworkTuning,
    ) -> "LearnedFeatures":
        """Networks may find the same features in any order or rotation. A `sample` (N, p) of draws shows which.

        Generalized Procrustes analysis turns each onto their mean, whose `most` main axes are the common coordinates.
        """
        values = torch.stack([outputs(each, sample) for own in networks for each in own])
        centers = values.mean(1, keepdim=True)
        sizes = (values - centers).square().mean((1, 2), keepdim=True).sqrt()
        scales = torch.where(sizes > 1e-6 * centers.abs().amax(-1, True) + 1e-30, 1 / sizes, 0)
        values = (values - centers) * scales
        mean = values[0]
        for _ in range(tuning.alignment_steps):
            left, _, right = torch.linalg.svd(values.mT @ mean)
            mean = (values @ (rotations := left @ right)).mean(0)
        variances, axes = (each.flip(-1) for each in torch.linalg.eigh(mean.T @ mean / len(mean)))
        rank = min(most, max(1, int((variances > tuning.least_feature * variances[0]).sum())))
        variances = variances[:rank].clamp(min=1e-12)
        turns = scales * rotations @ axes[:, :rank] * variances.mean().rsqrt()
        spreads = (variances.maximum(tuning.least_term * variances[0]) / variances.mean()).sqrt()
        codes, members = units.unique(return_inverse=True)
        turns = torch.cat([-centers @ turns, turns], 1).unflatten(0, (len(networks), -1))
        folds = torch.empty_like(codes).scatter_(0, members, folds)
        return cls(networks, turns, spreads, codes, folds, pooled, turns.new_zeros(0, sample.shape[1]))

    @property
    def size(self) -> int:
        return len(self.spreads)

    def with_wave(self, frequency: Tensor) -> "LearnedFeatures":
        spreads = pad(self.spreads, (0, 2), value=1.0)
        return replace(self, waves=torch.cat([self.waves, frequency[None]]), spreads=spreads)

    def folds_of(self, units: Tensor) -> Tensor:
        """Rows or clusters that trained no network are dealt out by their codes."""
        places = torch.searchsorted(self.units, units.contiguous()).clamp(max=len(self.units) - 1)
        return self.folds[places].where(self.units[places] == units, units % len(self.networks))

    def attached(self, points: Points) -> Points:
        """The same points with their features, so that those are computed once."""
        return points._replace(learned=self._values(points))

    def __call__(self, points: Points) -> Points:
        """The points φ(z), with no covariates beside them."""
        values = self._values(points) if points.learned is None else points.learned
        return Points(values, points.log_weights, points.covariates[:, :0])

    @torch.no_grad()
    def _values(self, points: Points) -> Tensor:
        """(n, B, r)."""
        of_traits, of_covariates = self.waves.T.tensor_split([points.z.shape[-1]])
        angles = (points.z @ of_traits + (points.covariates @ of_covariates)[:, None])[..., None]
        return torch.cat([self._of_networks(points), torch.cat([angles.cos(), angles.sin()], -1).flatten(-2)], -1)

    def _of_networks(self, points: Points) -> Tensor:
        """Rows without a code are new to every network, so they get the average of all."""
        if self.pooled or points.units is None:
            return self._mean([each for own in self.networks for each in own], self.turns.flatten(0, 1), points)
        folds, result = self.folds_of(points.units), points.z.new_empty(*points.z.shape[:2], self.turns.shape[-1])
        for fold in folds.unique().tolist():
            inside = (folds == fold).nonzero()[:, 0]
            result[inside] = self._mean(self.networks[fold], self.turns[fold], points.take(inside))
        return result

    @staticmethod
    def _mean(networks: Sequence[nn.Module], turns: Tensor, points: Points) -> Tensor:
        (rows, draws), parts = points.z.shape[:2], []
        for part in slices(rows, max(1, _TILE_DRAWS.get(turns.device.type, _ACCELERATOR_TILE_DRAWS) // draws)):
            inputs = points.take(part).joined().flatten(0, 1).float()
            values = torch.cat([pad(outputs(each, inputs), (1, 0), value=1.0) for each in networks], 1)
            parts.append(values @ turns.flatten(0, 1) / len(networks))
        return torch.cat(parts).unflatten(0, (rows, draws))

    def state(self) -> dict[str, Tensor]:
        """All that `restored` needs beside an untrained network."""
        state = {name: getattr(self, name) for name in _TENSORS} | {"pooled": torch.tensor(self.pooled, device="cpu")}
        for fold, networks in enumerate(self.networks):
            for start, network in enumerate(networks):
                state |= {f"{fold}.{start}.{name}": value.clone() for name, value in network.state_dict().items()}
        return state

    @classmethod
    def restored(cls, state: dict[str, Tensor], networks: Sequence[Sequence[nn.Module]]) -> "LearnedFeatures":
        """The saved weights are loaded into untrained `networks`, of which there is one for each of the `turns`."""
        for fold, own in enumerate(networks):
            for start, network in enumerate(own):
                prefix = f"{fold}.{start}."
                saved = {name.removeprefix(prefix): each for name, each in state.items() if name.startswith(prefix)}
                try:
                    network.to(state["turns"].device).eval().load_state_dict(saved)
                except RuntimeError as error:
                    raise DataError(f"This network is not like the saved one. Pass that one. {error}") from error
        tensors: dict[str, Any] = {name: state[name] for name in _TENSORS}
        return cls(networks, pooled=bool(state["pooled"]), **tensors)


def outputs(network: nn.Module, draws: Tensor) -> Tensor:
    """(N, d) in float64, for draws (N, p). The network runs in float32."""
    wanted = f"The function class's network must map draws (N, {draws.shape[1]}) to features (N, d)"
    try:
        # Chunks of a log are embedded on several threads, and a user's network may keep state between its layers.
        with exclusive():
            values = network(draws.float())
    except RuntimeError as error:
        raise DataError(f"{wanted}, but it failed: {error}") from error
    if not isinstance(values, Tensor) or values.ndim != 2 or len(values) != len(draws) or not values.shape[1]:
        raise DataError(f"{wanted}, with a row for each draw.")
    if not values.sum().isfinite():
        raise SolverError("The network's features are not finite. Lower its learning_rate, or check the network.")
    return values.double()
