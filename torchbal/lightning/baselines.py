"""Networks for the outcome and for the treatment, which become methods to compare with."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial

from torch import Tensor, nn
from torch.nn.functional import one_hot

from torchbal._internal.seeding import seeded
from torchbal.data.logged import LoggedData
from torchbal.data.schema import Schema
from torchbal.errors import DataError
from torchbal.estimators.learning.learned_policy import OwnNetwork, PolicyNetwork, policy_inputs
from torchbal.estimators.methods.baselines import inverse_propensities
from torchbal.estimators.methods.networks import mean_outputs, outputs_at, row_losses
from torchbal.estimators.methods.problem import ON_DRAWS, ON_PROXIES, DirectMethod, Problem, WeightingMethod
from torchbal.estimators.weighting.points import Points
from torchbal.latent import Draws, Posterior
from torchbal.lightning.data import LogBatch, LossModule

_DRAWS = 16


def _inputs(data: LoggedData, posterior: Posterior | None) -> Tensor:
    """(n, D, d): the proxies as a single draw, or else the posterior's draws, beside the covariates."""
    if posterior is None:
        return policy_inputs(data.proxies, data.covariates, data.schema)[:, None]
    z, log_weights = posterior.draws(data)
    assert log_weights is not None
    return Points(z, log_weights, data.covariates.to(z)).resampled(_DRAWS).cpu()


@dataclass(eq=False)
class _Predictor(DirectMethod):
    """Predicts center + scale · a trained network's outputs, for any log with the columns of `schema`."""

    network: nn.Module
    schema: Schema
    posterior: Posterior | None
    center: float
    scale: float

    def __post_init__(self) -> None:
        self.supports = ON_PROXIES if self.posterior is None else ON_DRAWS

    def predict(self, problems: Sequence[Problem]) -> list[Tensor]:
        return [self.center + self.scale * self._outputs(problem.data) for problem in problems]

    def _outputs(self, data: LoggedData) -> Tensor:
        if data.treatments != self.schema.treatments:
            raise DataError("This log has other treatments than the one that the network was trained on.")
        encoded = data if data.schema == self.schema else LoggedData.from_schema(data.frame, self.schema)
        return mean_outputs([self.network], Draws(_inputs(encoded, self.posterior)))


@dataclass(eq=False)
class _InverseWeights(WeightingMethod):
    logits: _Predictor

    supports = ON_PROXIES

    def find_weights(self, problems: Sequence[Problem]) -> list[Tensor]:
        return list(map(inverse_propensities, problems, self.logits.predict(problems)))


class _Baseline(LossModule):
    """A network with an output for each treatment."""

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
        self._keep(hidden=list(hidden), learning_rate=learning_rate, seed=seed, prefix=prefix)
        self._posterior, inputs = posterior, _inputs(data, posterior)
        self._tensors |= {"inputs": inputs, "treatment": data.treatment}
        build = network or partial(PolicyNetwork, hidden=hidden)
        with seeded(seed):
            built = build if isinstance(build, nn.Module) else build(inputs.shape[-1], len(data.treatments))
        self.network = deepcopy(built).float()

    def _outputs(self, batch: LogBatch) -> Tensor:
        """(n, D, m), for the D draws of each row of a batch."""
        outputs = outputs_at(self.network, self._at("inputs", batch))
        if outputs.shape[2:] != (len(self.data.treatments),):
            raise DataError(f"The network must give a number for each of the {len(self.data.treatments)} treatments.")
        return outputs

    def _snapshot(self, center: float = 0.0, scale: float = 1.0) -> _Predictor:
        return _Predictor(deepcopy(self.network).cpu().eval(), self.data.schema, self._posterior, center, scale)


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

    def _row_losses(self, batch: LogBatch) -> Tensor:
        outcome, treatment = self._at("outcome", batch), self._at("treatment", batch)
        predicted = self._outputs(batch).take_along_dim(treatment[:, None, None], 2)
        return row_losses(predicted, outcome.nan_to_num()[:, None, None], classify=False).mean(1) * ~outcome.isnan()

    def method(self) -> DirectMethod:
        """The direct estimate from a copy of the network as it is now. It is not cross-fitted."""
        return self._snapshot(self.center, self.scale)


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

    def _row_losses(self, batch: LogBatch) -> Tensor:
        logged = one_hot(self._at("treatment", batch), len(self.data.treatments))
        return row_losses(self._outputs(batch)[:, 0], logged, classify=True)

    def method(self) -> WeightingMethod:
        """Self-normalized inverse propensity weights, from a copy of the network as it is now."""
        return _InverseWeights(self._snapshot())
