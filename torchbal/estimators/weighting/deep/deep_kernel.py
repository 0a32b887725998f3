"""The deep kernel, whose features are a network's predictions of the outcome and the treatment."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchbal._internal.checks import check_counts, check_positive
from torchbal.errors import DataError
from torchbal.estimators.weighting.deep.neural_class import NeuralClass
from torchbal.estimators.weighting.deep.tasks import Minibatch
from torchbal.estimators.weighting.learned_features import outputs


@dataclass(frozen=True, kw_only=True)
class DeepKernelClass(NeuralClass):
    """A kernel on what a network learns of the outcome and the treatment, for confounders of many dimensions.

    The network maps Z to a few directions, and two hidden layers map those to the mean outcome, each arm's effect and
    each arm's log odds. These predictions are the features φ(Z). The loss is the negative log-likelihood of the
    outcome and of the treatment. A confounder moves both, so the two together find its directions from fewer rows.

    Args:
        network: Makes a module from the number of inputs p, which maps draws (N, p) to the directions (N, d). The
            default is linear.
        directions: How many the default network has. Leave a few to spare, since training finds them sooner then.
        hidden: The units of each hidden layer.
        penalty: On the squares of the weights, beside the deviance of all training rows.
        features: As in `NeuralClass`. Two arms have three predictions, and with more arms their main axes are kept.
        folds, starts, steps, batch_size, learning_rate, patience, pool_folds, waves: As in `NeuralClass`.
        kernel, max_rank, logger, callbacks: Likewise.
    """

    network: Callable[[int], nn.Module] | None = None
    directions: int = 6
    hidden: int = 16
    penalty: float = 1.0
    features: int = 3
    starts: int = 4
    pool_folds: bool = True
    waves: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_counts(1, directions=self.directions, hidden=self.hidden)
        check_positive(or_zero=True, penalty=self.penalty)
        if isinstance(self.network, nn.Module) or not (self.network is None or callable(self.network)):
            raise DataError("network must make a new module for each fold, as in `lambda p: nn.Linear(p, 2)`.")

    def module(self, inputs: int, arms: int) -> nn.Module:
        if self.network is None:
            linear = _layer(inputs, self.directions, 0.5, None)
            return Predictions(linear, self.directions, self.hidden, arms, self.penalty)
        if not isinstance(network := self.network(inputs), nn.Module):
            raise DataError(f"network must return a torch.nn.Module, not a {type(network).__name__}.")
        network = deepcopy(network).float()
        with torch.no_grad():
            directions = outputs(network.eval(), torch.zeros(2, inputs)).shape[1]
        return Predictions(network, directions, self.hidden, arms, self.penalty)


class Predictions(nn.Module):
    """It has Lightning's steps, but does not derive from its module, so that a saved model opens without that."""

    def __init__(self, directions: nn.Module, width: int, hidden: int, arms: int, penalty: float) -> None:
        super().__init__()
        self.arms, self.penalty = arms, penalty
        layers = _layer(width, hidden, 1.5, 0.5), _layer(hidden, hidden, 1.0, 0.5), _layer(hidden, 1 + 2 * arms, 0.3, 0)
        self.layers = nn.Sequential(directions, layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])

    def forward(self, z: Tensor) -> Tensor:
        mean, *by_arm = self.layers(z).split([1, self.arms, self.arms], -1)
        return torch.cat([mean, *(each - each.mean(-1, keepdim=True) for each in by_arm)], -1)

    def validation_step(self, batch: Minibatch) -> Tensor:
        """Per row. The outcome's noise is normal, with the variance that fits best."""
        rows, draws, _ = batch.z.shape
        # With the rows last, the sums over a few draws and arms are vectorized.
        values = self.layers(batch.z.transpose(0, 1).flatten(0, 1)).T.contiguous().unflatten(1, (draws, rows))
        mean, effects, logits = values.split([1, self.arms, self.arms])
        chosen = (batch.treatment == torch.arange(self.arms, device=values.device)[:, None]).to(values)
        # A row's draws know its treatment. The outcome follows their mean, and the treatment follows each of them.
        errors = mean[0].mean(0) + (effects.mean(1) * (chosen - 1 / self.arms)).sum(0) - batch.outcome
        surprise = logits.logsumexp(0).mean(0) - (logits.mean(1) * chosen).sum(0)
        observed = batch.outcome_weights.mean()
        variance = (batch.outcome_weights * errors.square()).mean() / observed.clamp(min=1e-9)
        return observed * (variance + 1e-4).log() / 2 + (batch.weights * surprise).mean()

    def training_step(self, batch: Minibatch) -> Tensor:
        size = sum(value.square().sum() for name, value in self.named_parameters() if not name.endswith("bias"))
        return self.validation_step(batch) + self.penalty * size / (2 * batch.rows.clamp(min=1))


def _layer(inputs: int, outputs: int, gain: float, bias: float | None) -> nn.Linear:
    """With normal weights that scale a standardized input by `gain`, and normal biases of that size, if any."""
    layer = nn.Linear(inputs, outputs, bias is not None)
    with torch.no_grad():
        layer.weight.normal_().mul_(gain / inputs**0.5)
        if bias is not None:
            layer.bias.normal_().mul_(bias)
    return layer
