"""Peers that correct for a hidden confounder with neural networks: CEVAE, and neural moment matching."""

import logging
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn

from torchbal._internal.checks import check_counts, check_positive
from torchbal._internal.seeding import seeded
from torchbal._internal.threads import exclusive
from torchbal.data import LoggedData
from torchbal.data.measures.views import axis_columns
from torchbal.errors import NotApplicable
from torchbal.estimators.methods.linear import TwoStageLeastSquares
from torchbal.estimators.methods.problem import ON_PROXIES, Method, Problem, Result
from torchbal.estimators.methods.questions import RowEffects
from torchbal.estimators.weighting.method_inputs import proxy_inputs
from torchbal.experiments.benchmarks.regressions import (
    check_two_arms,
    dose_choices,
    fitted_once,
    is_yes_or_no,
    recorded_columns,
)
from torchbal.latent.defining.sides import Sides

_PREDICTED_ROWS = 200


class Cevae(Method):
    """The causal effect variational autoencoder of Louizos et al. (2017), from `pyro.contrib.cevae`.

    It takes every proxy and covariate as a measure of its latent vector. The defaults are those of Pyro's example.

    Args:
        dimensions, hidden, layers: The size of the latent vector, and the width and depth of the networks.
        epochs, batch_size, learning_rate: Of the training.
        draws: Of the latent vector, for each row's effect.
    """

    subtracts = True
    answers = (RowEffects,)
    supports = ON_PROXIES - {"dose"}

    def __init__(
        self,
        dimensions: int = 20,
        hidden: int = 200,
        layers: int = 3,
        epochs: int = 50,
        batch_size: int = 100,
        learning_rate: float = 1e-3,
        draws: int = 10,
    ) -> None:
        check_counts(1, dimensions=dimensions, hidden=hidden, layers=layers, epochs=epochs, draws=draws)
        check_positive(learning_rate=learning_rate, batch_size=batch_size)
        self.sizes = {"latent_dim": dimensions, "hidden_dim": hidden, "num_layers": layers, "num_samples": draws}
        self.training = {"num_epochs": epochs, "batch_size": batch_size, "learning_rate": learning_rate}

    def solve(self, problem: Problem) -> Result:
        data = problem.data
        check_two_arms(self, data)
        effects = fitted_once(problem, lambda: self._effects(problem), self)
        if problem.reference is None:  # It gives only effects, so a value starts from the logged outcomes.
            values = data.outcome + (problem.policy[:, 1] - data.treatment) * effects
        else:
            values = (problem.policy - problem.reference)[:, 1] * effects
        return Result(float(values.mean()), values=values)

    def _effects(self, problem: Problem) -> Tensor:
        import pyro
        from pyro.contrib.cevae import CEVAE

        data = problem.data
        is_binary = is_yes_or_no(data)
        center, scale = (0.0, 1.0) if is_binary else (float(data.outcome.mean()), float(data.outcome.std()))
        parts = recorded_columns(data), data.treatment, (data.outcome - center) / scale
        columns, treatment, outcome = (part.to(torch.get_default_dtype()) for part in parts)
        quiet = patch.object(logging.getLogger(CEVAE.__module__), "disabled", True)
        # It keeps its parameters in Pyro's global store.
        with exclusive(), pyro.get_param_store().scope(), seeded(problem.seed), torch.enable_grad(), quiet:
            model: Any = CEVAE(columns.shape[1], "bernoulli" if is_binary else "normal", **self.sizes)
            model.fit(columns, treatment, outcome, **self.training)
            return scale * model.ite(columns, batch_size=_PREDICTED_ROWS).double()


class MomentMatching(Method):
    """Neural maximum moment restriction (Kompa, Bellamy, Kolokotrones, Robins and Beam, 2022).

    A network h(T, W, C) is trained so that its residuals r = Y − h have the mean 0 given (T, V, C), by minimizing the
    V-statistic Σ r_i r_j k_ij / n² with an RBF kernel k. The value of a treatment is the mean of h there. V are the
    proxies that the logger saw, and W those that affect the outcome. The defaults are the authors' for Demand, where
    the columns are in the table's own units. Their U-statistic is left out, since it has no lower bound.

    Args:
        depth, width: Of the network.
        epochs, batch_size, learning_rate, weight_decay: Of Adam.
        lengthscale: Of the kernel.
    """

    supports = TwoStageLeastSquares.supports - {"weights", "missing_outcomes"}

    def __init__(
        self,
        depth: int = 3,
        width: int = 80,
        epochs: int = 3000,
        batch_size: int = 1000,
        learning_rate: float = 3e-3,
        weight_decay: float = 3e-6,
        lengthscale: float = 1.0,
    ) -> None:
        check_counts(1, depth=depth, width=width, epochs=epochs)
        check_counts(2, batch_size=batch_size)
        check_positive(learning_rate=learning_rate, lengthscale=lengthscale)
        self.depth, self.width, self.epochs, self.batch_size = depth, width, epochs, batch_size
        self.learning_rate, self.weight_decay, self.lengthscale = learning_rate, weight_decay, lengthscale

    def solve(self, problem: Problem) -> Result:
        data = problem.data
        marks = [(column.seen, column.affects_outcome) for column in data.schema.proxies]
        if (True, False) not in marks or (False, True) not in marks:
            raise NotApplicable("MomentMatching needs two views, or proxies that are marked for either side.")
        sides = Sides.of(data.schema)
        instruments, inputs = (_side(data, [*side, *sides[2]]) for side in sides[:2])
        network = fitted_once(problem, lambda: self._trained(problem, instruments, inputs), self)
        with torch.no_grad():
            outcomes = [
                (chance * network(torch.cat([treatment.float(), inputs], 1))[:, 0]).mean()
                for treatment, chance in _choices(problem)
            ]
        return Result(float(sum(outcomes)))

    @torch.enable_grad()
    def _trained(self, problem: Problem, instruments: Tensor, inputs: Tensor) -> nn.Module:
        data = problem.data
        logged = data.further["dose"][:, None] if data.schema.doses else _indicators(data, data.treatment)
        instruments, inputs = (torch.cat([logged.float(), side], 1) for side in (instruments, inputs))
        with seeded(problem.seed):
            sizes = [inputs.shape[1], *[self.width] * self.depth]
            hidden = [part for size in sizes[:-1] for part in (nn.Linear(size, self.width), nn.ReLU())]
            network = nn.Sequential(*hidden, nn.Linear(self.width, 1)).float()
            # The batches stay the same in every epoch, so that each kernel is computed once.
            batches = torch.randperm(len(data)).tensor_split(-(-len(data) // self.batch_size))
        parts = [(inputs[rows], data.outcome[rows].float(), self._kernel(instruments[rows])) for rows in batches]
        optimizer = torch.optim.Adam(network.parameters(), self.learning_rate, weight_decay=self.weight_decay)
        for _ in range(self.epochs):
            for columns, outcome, kernel in parts:
                residuals = outcome - network(columns)[:, 0]
                optimizer.zero_grad()
                (residuals @ kernel @ residuals).backward()
                optimizer.step()
        return network

    def _kernel(self, points: Tensor) -> Tensor:
        """The statistic's factors (n, n). Those that would be denormal in float32, and very slow, are 0."""
        kernel = (-0.5 * (torch.cdist(points.double(), points.double()) / self.lengthscale).square()).exp()
        return (kernel.where(kernel > 1e-12, 0) / len(points) ** 2).float()


def _indicators(data: LoggedData, arms: Tensor) -> Tensor:
    return nn.functional.one_hot(arms, len(data.treatments))[:, 1:]


def _side(data: LoggedData, places: list[int]) -> Tensor:
    """Some proxies in the table's units, and the standardized covariates.

    A view's axes have no units of their own, so they share a variance of 1.
    """
    axes, columns = axis_columns(data.schema.views), [data.schema.proxies[place] for place in places]
    count = sum(column.name in axes for column in columns)
    columns = [replace(each, center=0.0, scale=count**-0.5) if each.name in axes else each for each in columns]
    schema = replace(data.schema, proxies=tuple(columns))
    return proxy_inputs(data.proxies[:, places], data.covariates, schema, raw=True).z[:, 0].float()


def _choices(problem: Problem) -> list[tuple[Tensor, Tensor]]:
    """Each treatment (n, k) that the policy may give, with each row's chance of it."""
    data = problem.data
    if problem.doses is None:
        arms = enumerate(problem.policy.T)
        return [(_indicators(data, torch.full_like(data.treatment, arm)), chance) for arm, chance in arms]
    return [(torch.tensor(doses)[:, None], torch.tensor(chance)) for doses, chance in dose_choices(problem)]
