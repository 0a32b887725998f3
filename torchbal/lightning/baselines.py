"""Networks for the outcome and for the treatment, which become methods to compare with."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from torchbal._internal.seeding import seeded
from torchbal.data.logged import LoggedData
from torchbal.data.schema import Schema
from torchbal.errors import DataError
from torchbal.estimators.learning.learned_policy import OwnNetwork, PolicyNetwork, logits, policy_inputs
from torchbal.estimators.methods.baselines import inverse_propensities
from torchbal.estimators.methods.problem import DirectMethod, Problem, WeightingMethod
from torchbal.estimators.weighting.points import Points
from torchbal.latent.posteriors.posterior import Posterior
from torchbal.lightning.data import LogBatch, LossModule

_DRAWS = 16


class _Predictor:
    """A network and what it reads: the proxies and covariates, or draws of the confounders and the covariates."""

    def __init__(self, schema: Schema, network: nn.Module, posterior: Posterior | None) -> None:
        self.schema, self.network, self.posterior = schema, network, posterior

    @torch.no_grad()
    def __call__(self, data: LoggedData) -> Tensor:
        if data.treatments != self.schema.treatments:
            raise DataError("This log has other treatments than the one that the network was trained on.")
        own = data if data.schema == self.schema else LoggedData.from_schema(data.frame, self.schema)
        return _outputs(self.network, _inputs(own, self.posterior)).mean(1)


def _inputs(data: LoggedData, posterior: Posterior | None) -> Tensor:
    """(n, draws, d)."""
    if posterior is None:
        return policy_inputs(data.proxies, data.covariates, data.schema)[:, None]
    z, log_weights = posterior.draws(data)
    assert log_weights is not None
    return Points(z, log_weights, data.covariates.to(z)).resampled(_DRAWS).cpu()


def _outputs(network: nn.Module, inputs: Tensor) -> Tensor:
    return logits(network, inputs.flatten(0, 1)).unflatten(0, inputs.shape[:2]).double()


class _Baseline(LossModule):
    def __init__(
        self,
        data: LoggedData,
        network: OwnNetwork | None,
        posterior: Posterior | None,
        hidden: Sequence[int],
        learning_rate: float,
        seed: int,
        prefix: str,
    ) -> None:
        super().__init__(data, learning_rate, prefix)
        self._posterior = posterior
        self._tensors |= {"inputs": _inputs(data, posterior), "treatment": data.treatment}
        build, sizes = (
            network or partial(PolicyNetwork, hidden=hidden),
            (self._tensors["inputs"].shape[-1], len(data.treatments)),
        )
        with seeded(seed):
            self.network = deepcopy(build if isinstance(build, nn.Module) else build(*sizes)).float()

    def _losses(self, outputs: Tensor, batch: LogBatch) -> Tensor:
        raise NotImplementedError

    def _row_losses(self, batch: LogBatch) -> Tensor:
        outputs = _outputs(self.network, self._at("inputs", batch))
        if outputs.shape[2:] != (len(self.data.treatments),):
            raise DataError(f"The network must give a number for each of the {len(self.data.treatments)} treatments.")
        return self._losses(outputs, batch)

    def _predictor(self) -> _Predictor:
        return _Predictor(self.data.schema, deepcopy(self.network).cpu().eval(), self._posterior)


class OutcomeModule(_Baseline):
    """Regresses the outcome under each treatment, and logs `train_loss` and `held_out_loss`, its squared error.

    Args:
        data: The log.
        network: A module from inputs (n, d) to standardized outcomes (n, m), or a function that makes one from d and m.
        posterior: With one, the inputs are its draws and the covariates, as in `DirZ`. Without, they are the proxies
            and the covariates, as in `DirX`.
        hidden: The layers of the default network.
        learning_rate, seed: Of Adam, and of the starting values.
        prefix: Goes before the names that it logs.
    """

    def __init__(
        self,
        data: LoggedData,
        network: OwnNetwork | None = None,
        *,
        posterior: Posterior | None = None,
        hidden: Sequence[int] = (64,),
        learning_rate: float = 0.003,
        seed: int = 0,
        prefix: str = "",
    ) -> None:
        super().__init__(data, network, posterior, hidden, learning_rate, seed, prefix)
        known = data.outcome[~data.outcome.isnan()]
        self.center, self.scale = float(known.mean()), float(known.std()) or 1.0
        self._tensors["outcome"] = (data.outcome - self.center) / self.scale

    def _losses(self, outputs: Tensor, batch: LogBatch) -> Tensor:
        outcome, own = (
            self._at("outcome", batch),
            outputs.take_along_dim(self._at("treatment", batch)[:, None, None], 2),
        )
        return (own[..., 0] - outcome.nan_to_num()[:, None]).square().mean(1) * ~outcome.isnan()

    def method(self) -> DirectMethod:
        """The direct estimate from a copy of the network as it is now. It is not cross-fitted."""
        return _Regression(self._predictor(), self.center, self.scale)


class PropensityModule(_Baseline):
    """Predicts the treatment from the proxies and covariates, and logs `train_loss` and `held_out_loss`.

    Args:
        data, hidden, learning_rate, seed, prefix: As in `OutcomeModule`.
        network: Likewise, but its outputs are logits.
    """

    def __init__(
        self,
        data: LoggedData,
        network: OwnNetwork | None = None,
        *,
        hidden: Sequence[int] = (64,),
        learning_rate: float = 0.003,
        seed: int = 0,
        prefix: str = "",
    ) -> None:
        super().__init__(data, network, None, hidden, learning_rate, seed, prefix)

    def _losses(self, outputs: Tensor, batch: LogBatch) -> Tensor:
        return nn.functional.cross_entropy(outputs[:, 0], self._at("treatment", batch), reduction="none")

    def method(self) -> WeightingMethod:
        """Self-normalized inverse propensity weights, from a copy of the network as it is now."""
        return _InverseWeights(self._predictor())


@dataclass(eq=False)
class _Regression(DirectMethod):
    predictor: _Predictor
    center: float
    scale: float

    def predict(self, problems: Sequence[Problem]) -> list[Tensor]:
        return [self.center + self.scale * self.predictor(each.data) for each in problems]


@dataclass(eq=False)
class _InverseWeights(WeightingMethod):
    predictor: _Predictor

    def find_weights(self, problems: Sequence[Problem]) -> list[Tensor]:
        return [inverse_propensities(each, self.predictor(each.data).log_softmax(1)) for each in problems]
