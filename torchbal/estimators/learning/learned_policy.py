"""A network from a row's proxies and covariates to a treatment, and the file that holds it."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor, nn

from torchbal._internal.checks import check_counts
from torchbal._internal.seeding import seeded
from torchbal.data import Schema, encode_features
from torchbal.data.audits.gaps import gap_findings
from torchbal.data.frames import as_frame, where_first
from torchbal.errors import DataError
from torchbal.estimators.saved import archive
from torchbal.estimators.weighting.method_inputs import proxy_inputs
from torchbal.findings import warn
from torchbal.latent.defining.treatment import TreatmentFeatures

FORMAT = 1
_KIND = "policy"
_WIDEST = 4096
_CHUNK_ROWS = 65_536

OwnNetwork = nn.Module | Callable[[int, int], nn.Module]
"""A module from inputs (n, d) to logits (n, m), or a function that makes one from d and m."""


class PolicyNetwork(nn.Sequential):
    """The built-in policies: linear without hidden layers, and else an MLP. It starts as the uniform policy."""

    def __init__(self, inputs: int, treatments: int, hidden: Sequence[int] = ()) -> None:
        check_hidden(hidden)
        widths = [inputs, *hidden]
        layers = [part for pair in pairwise(widths) for part in (nn.Linear(*pair, dtype=torch.float64), nn.SiLU())]
        last = nn.Linear(widths[-1], treatments, dtype=torch.float64)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        super().__init__(*layers, last)
        self.hidden = list(hidden)


class DoseNetwork(nn.Module):
    """A network whose outputs tilt the law of the logged dose, as a logging policy's do, to logits of its knots."""

    def __init__(self, body: nn.Module, features: TreatmentFeatures) -> None:
        super().__init__()
        self.body, self.features = body, features

    def forward(self, inputs: Tensor) -> Tensor:
        outputs = self.body(inputs)
        return outputs @ self.features.table.T.to(outputs) + self.features.log_masses.to(outputs)


def choices(schema: Schema) -> tuple:
    """What a learned policy chooses from."""
    return schema.treatments if schema.doses is None else schema.doses.knots


def check_hidden(hidden: Sequence[int]) -> None:
    if not isinstance(hidden, Sequence):
        raise DataError(f"hidden must list the layers' widths, as in (32,), not {hidden!r}.")
    check_counts(1, _WIDEST, **{f"hidden[{layer}]": width for layer, width in enumerate(hidden)})


def policy_inputs(proxies: Tensor, covariates: Tensor, schema: Schema) -> Tensor:
    """(n, d): all that a policy may see."""
    return proxy_inputs(proxies.cpu(), covariates.cpu(), schema, raw=False).z[:, 0]


def build_network(network: OwnNetwork, schema: Schema) -> nn.Module:
    """A module of our own to train or fill, which is checked to fit the schema."""
    proxies, covariates = (
        torch.zeros(2, len(names), dtype=torch.float64, device="cpu")
        for names in (schema.proxies, schema.covariate_names)
    )
    features = TreatmentFeatures.of(schema, proxies.device)
    inputs, arms = policy_inputs(proxies, covariates, schema), features.size
    module = network if isinstance(network, nn.Module) else network(inputs.shape[1], arms)
    if not isinstance(module, nn.Module) or not any(value.requires_grad for value in module.parameters()):
        raise DataError(f"The policy's network must be a torch.nn.Module with parameters to train, not {module!r}.")
    module = deepcopy(module).cpu().eval()
    wanted = f"The policy's network must map inputs (n, {inputs.shape[1]}) to logits (n, {arms})"
    try:
        with torch.no_grad():
            result = logits(module, inputs)
    except RuntimeError as error:
        raise DataError(f"{wanted}, but it failed: {error}") from error
    if not isinstance(result, Tensor) or result.shape != (2, arms):
        found = tuple(result.shape) if isinstance(result, Tensor) else f"a {type(result).__name__}"
        raise DataError(f"{wanted}, but for n = 2 it returns {found}.")
    return DoseNetwork(module, features) if features.dosed else module


def logits(network: nn.Module, inputs: Tensor) -> Tensor:
    """Call the network in its own precision and on its own device."""
    return network(inputs.to(next(network.parameters())))


@dataclass(frozen=True, eq=False, repr=False)
class LearnedPolicy:
    """Recommends a treatment from a row's proxies and covariates. `PolicyEvaluator.evaluate` takes it as a policy.

    Attributes:
        schema: The columns that it reads, and how it encodes them.
        network: From the encoded columns to a logit for each of `schema.treatments`, or of a dose's knots.
    """

    schema: Schema
    network: nn.Module

    def __call__(self, frame: Any) -> pd.Series:
        return self.recommend(frame)

    def __repr__(self) -> str:
        if (doses := self.schema.doses) is not None:
            return f"LearnedPolicy(doses from {doses.knots[0]:g} to {doses.knots[-1]:g})"
        return f"LearnedPolicy(treatments={self.schema.treatments!r})"

    def recommend(self, frame: Any) -> pd.Series:
        """The label of each row's most probable treatment. The table needs no treatment or outcome.

        Args:
            frame: A table of n rows with the proxies and covariates.
        """
        frame = as_frame(frame)
        labels = pd.Series(choices(self.schema)).take(self._logits(frame).argmax(1).numpy())
        return labels.set_axis(frame.index).rename("recommendation")

    def probabilities(self, frame: Any) -> pd.DataFrame:
        """The randomized policy that was trained: a column of probabilities per treatment.

        Args:
            frame: A table of n rows with the proxies and covariates.
        """
        frame = as_frame(frame)
        return pd.DataFrame(self._logits(frame).softmax(1).numpy(), frame.index, list(choices(self.schema)))

    @torch.no_grad()
    def _logits(self, frame: pd.DataFrame) -> Tensor:
        inputs = policy_inputs(*encode_features(frame, self.schema), self.schema)
        for finding in gap_findings(frame, self.schema):
            warn(finding, stacklevel=3)
        result = torch.cat([logits(self.network, part) for part in inputs.split(_CHUNK_ROWS)]).double().cpu()
        if (bad := ~result.amax(1).isfinite()).any():
            raise DataError(f"The policy is not finite in {where_first(frame, bad.numpy())}. Look for extreme values.")
        return result

    def save(self, path: archive.Location) -> None:
        """Write the policy atomically: its parameters and the columns' names, levels and scales, and no rows or code.

        Args:
            path: A local file.
        """
        body = self.network.body if isinstance(self.network, DoseNetwork) else self.network
        hidden = body.hidden if type(body) is PolicyNetwork else None
        description = {"schema": self.schema.to_json(), "hidden": hidden}
        archive.write(path, _KIND, FORMAT, description, self.network.state_dict())

    @classmethod
    @torch.inference_mode(False)
    def load(cls, path: archive.Location, *, network: OwnNetwork | None = None) -> Self:
        """Open a saved policy.

        Args:
            path: What `save` wrote.
            network: A network of your own must be passed again. A copy of it gets the saved parameters.
        """
        with archive.reading(path, _KIND, FORMAT) as (description, tensors), seeded(0):
            schema, hidden = Schema.from_json(description["schema"]), description["hidden"]
            if hidden is not None:
                if network is not None:
                    raise DataError(f"{path} holds a built-in policy. Load it without network=.")
                module = build_network(lambda inputs, arms: PolicyNetwork(inputs, arms, hidden), schema)
                archive.fill(module, tensors)
                return cls(schema, module)
        if network is None:
            raise DataError(
                f"{path} holds the parameters of a network of your own, but never its code. "
                "Pass it again: LearnedPolicy.load(path, network=...)."
            )
        with seeded(0):
            module = build_network(network, schema)
        try:
            module.load_state_dict(tensors)
        except RuntimeError as error:
            raise DataError(f"This network is not like the one saved in {path}. Pass that one. {error}") from error
        return cls(schema, module)
