"""Learning a policy by gradients through the balancing layer, and valuing it on rows that it never saw."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchbal._internal.checks import check_counts, check_positive
from torchbal._internal.cores import computing
from torchbal._internal.progress import Progress, no_progress
from torchbal._internal.seeding import seeded, shuffled
from torchbal.data import LoggedData, Schema
from torchbal.data.labels import show
from torchbal.data.logged import subset
from torchbal.data.schema import settings_of, with_settings
from torchbal.errors import DataError
from torchbal.estimators import pipeline
from torchbal.estimators.evaluator import PolicyEvaluator
from torchbal.estimators.fitting.logs import Log, MemoryLog
from torchbal.estimators.learning.learned_policy import (
    LearnedPolicy,
    OwnNetwork,
    PolicyNetwork,
    build_network,
    check_hidden,
    policy_inputs,
)
from torchbal.estimators.learning.objective import BalancedObjective
from torchbal.estimators.pipeline import check_parts, log_of
from torchbal.estimators.questions.groups import AllOf, Mask, parse_among
from torchbal.estimators.questions.posing import Poser, extras_of
from torchbal.estimators.questions.units import Units
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.specify.calibration import with_calibration
from torchbal.estimators.specify.latent import with_posterior
from torchbal.estimators.weighting.deep.neural_class import NeuralClass
from torchbal.estimators.weighting.folds import ranks_in_arm
from torchbal.estimators.weighting.kernel_class import KernelClass
from torchbal.findings import Finding, warn
from torchbal.latent import Draws, LatentModel, Posterior, Training

_FEWEST_ROWS = 4


@dataclass(frozen=True, eq=False, repr=False)
class LearningResult:
    """A learned policy and its value.

    Attributes:
        policy: Recommends treatments, and can be saved.
        estimate: The value of its recommendations, from the held-out rows alone.
        evaluator: Fitted to those rows. Its estimates of other policies can be subtracted from `estimate`.
    """

    policy: LearnedPolicy
    estimate: Estimate
    evaluator: PolicyEvaluator

    def __repr__(self) -> str:
        return f"LearningResult({self.estimate!r}, held_out_rows={self.evaluator.rows})"


@dataclass(frozen=True, eq=False)
class PolicyLearner:
    """Trains a policy on the proxies and covariates to maximize its balanced estimate, less a penalty on its error.

    A network's inputs are the standardized proxies, with indicators for categories and for missing values, and then the
    covariates. Its logits are in the order of `data.treatments`. A treatment needs at least four rows.
    For a dose, its m outputs weigh a few smooth functions of the dose, and the policy picks among the dose's knots.

    Args:
        seed, latent, training, device, repairs: As for `PolicyEvaluator`.
        network: "linear", "mlp", a module from inputs (n, d) to logits (n, m), or a function that makes one from d
            and m. A module is copied, and the copy is trained.
        hidden: The widths of the hidden layers of "mlp".
        minimize: The outcome is a cost.
        penalty: How many error bounds count against the estimate. More keep the policy closer to what the log supports.
        holdout: The share of each treatment's rows that is kept for the reported value.
        max_rows: The most rows to train on. The rest are held out too.
        steps, learning_rate, weight_decay: Of Adam, on all training rows at once. Lower the rate for a deep network.
        balance: The kernels or the neural class to balance over.

    Example:
        >>> from torchbal.scenarios import PaperScenario
        >>> data = PaperScenario("linear").sample(500, seed=0).data
        >>> result = PolicyLearner(seed=0, steps=20).fit(data)
        >>> set(result.policy.recommend(data.frame)) <= {0, 1}
        True
    """

    seed: int = 0
    _: KW_ONLY
    network: str | OwnNetwork = "linear"
    hidden: Sequence[int] = (32,)
    minimize: bool = False
    penalty: float = 1.0
    holdout: float = 0.3
    max_rows: int = 20_000
    steps: int = 150
    learning_rate: float = 0.1
    weight_decay: float = 1e-3
    latent: LatentModel | Posterior | Draws | None = None
    balance: KernelClass | NeuralClass | None = None
    training: Training | None = None
    device: torch.device | str | None = None
    repairs: bool = True

    def __post_init__(self) -> None:
        if not (callable(self.network) or self.network in ("linear", "mlp")):
            raise DataError(f"network must be 'linear', 'mlp' or a torch.nn.Module, not {self.network!r}.")
        if not isinstance(self.minimize, bool):
            raise DataError(f"minimize must be true or false, not {self.minimize!r}.")
        if not isinstance(self.balance, KernelClass | NeuralClass | None):
            raise DataError(
                f"A policy is learned through the kernel layer, so balance cannot be a {type(self.balance).__name__}. "
                "Give a KernelClass or a NeuralClass. Any class can evaluate the learned policy afterwards."
            )
        check_hidden(self.hidden)
        check_counts(1, steps=self.steps, max_rows=self.max_rows)
        check_positive(learning_rate=self.learning_rate, holdout=self.holdout)
        check_positive(or_zero=True, penalty=self.penalty, weight_decay=self.weight_decay)
        if self.holdout >= 1:
            raise DataError(f"holdout is a share of the rows, so it must be below 1, not {self.holdout}.")
        object.__setattr__(self, "seed", self._evaluator(self.latent).seed)

    @computing()
    def fit(self, data: LoggedData, *, among: Any = None, progress: Progress | None = None) -> LearningResult:
        """Learn a policy. The latent model never sees an outcome, so it is fitted to all rows.

        Args:
            data: The log, in memory.
            among: As in `PolicyEvaluator.evaluate`: the rows that the policy is trained for, and valued in.
            progress: Called with the stage, the steps done and their total.
        """
        # Lightning takes seconds to import.
        from torchbal.estimators.learning.training import Schedule, train_policy

        if not isinstance(data, LoggedData):
            raise DataError(
                f"fit takes a LoggedData in memory, not a {type(data).__name__}. Use LoggedData.from_frame."
            )
        if not data.schema.proxies + data.schema.covariates:
            raise DataError("A policy needs proxies or covariates to look at, and this log has neither. Name some.")
        check_parts(self.latent, self._evaluator(self.latent).balance, data)
        if data.schema.competing and not self.minimize:
            text = (
                "With competing events the outcome is the time lost to the cause, and the policy is trained to raise "
                "it. If the cause is a harm, pass --minimize (minimize=True in Python)."
            )
            warn(Finding("raises_time_lost", text), stacklevel=2)
        if (units := Units.of(data)) is not None:
            # The copies are units, of which some train and the others are held out.
            data, among = units.table(), units.expanded(among)
            roles = {role: own for role, own in settings_of(data.schema).items() if role != "counts"}
            further = {role: values for role, values in data.further.items() if role != "counts"}
            data = replace(data, schema=with_settings(data.schema, roles), further=further)
        settings, progress = self._evaluator(self.latent)._specify(data.schema), progress or no_progress
        settings = with_calibration(settings, data)
        network, trains = self.new_network(data.schema), self._training_rows(data).to(settings.device)
        whole, among = log_of(settings, data, progress), parse_among(among, data, whole=True)
        inside = None if among is None else Mask(among)(data).to(settings.device)
        if inside is not None and not (inside[trains].any() and inside[~trains].any()):
            raise DataError("The group has too few rows both to train and to value a policy. Choose a larger one.")

        if isinstance(self.latent, Posterior):
            self.latent.check(data)
        settings, own = with_posterior(settings, whole), whole.kept.take(trains)
        posterior = settings.latent if isinstance(settings.latent, Posterior) else None
        fitted_here = posterior is not None and posterior.fingerprint == whole.kept.rows.fingerprint()
        evaluator = self._evaluator(posterior or whole.kept.take(~trains).draws)
        held_out = settings.changed(latent=evaluator.latent)
        evaluator._fit(held_out, subset(data, ~trains), progress, other_rows=own if fitted_here else None)

        settings, population = settings.changed(latent=posterior or own.draws), None
        log: Log = MemoryLog(own)
        if inside is not None:
            population, among = inside[trains], among if isinstance(among, AllOf) else inside[~trains].cpu().numpy()
            # The training rows are adjusted for the group as they would be for an estimate.
            fit = pipeline.fit(settings, log_of(settings, table := subset(data, trains), progress))
            with torch.no_grad():
                (group,) = Poser(table, fit).populations(population)
            settings, log = settings.changed(columns=extras_of(group.adjustments)), fit.log.viewed()
        objective = BalancedObjective.fit(settings, log, population)
        inputs = policy_inputs(own.rows.proxies, own.rows.covariates, data.schema).to(settings.device)
        train_policy(network, inputs, objective, Schedule.of(self), progress)

        policy = LearnedPolicy(data.schema, network)
        return LearningResult(policy, evaluator.evaluate(policy, "learned", among=among), evaluator)

    @computing()
    def new_network(self, schema: Schema) -> nn.Module:
        """The untrained network, from inputs (n, d) to logits (n, m).

        Args:
            schema: That of the log.
        """
        built_in = partial(PolicyNetwork, hidden=self.hidden if self.network == "mlp" else ())
        with seeded(self.seed), torch.device("cpu"):
            return build_network(built_in if isinstance(self.network, str) else self.network, schema)

    def _evaluator(self, latent: LatentModel | Posterior | Draws | None) -> PolicyEvaluator:
        return PolicyEvaluator(
            self.seed,
            latent=latent,
            balance=self.balance,
            training=self.training,
            device=self.device,
            repairs=self.repairs,
        )

    def _training_rows(self, data: LoggedData) -> Tensor:
        """Clusters stay whole, and each arm keeps rows with an outcome on both sides."""
        arms = len(data.treatments)
        counted = ~data.outcome.isnan() & (True if data.weights is None else data.weights > 0)
        treatment = data.treatment.masked_fill(~counted, arms)
        counts = treatment.bincount(minlength=arms + 1)[:arms]
        if counts.min() < _FEWEST_ROWS:
            raise DataError(
                f"Treatment {show(data.treatments[int(counts.argmin())])} has too few rows ({int(counts.min())}). It "
                f"takes {_FEWEST_ROWS} both to train and to value a policy. Leave that treatment out, or add rows."
            )
        share = min(1 - self.holdout, self.max_rows / len(data))
        if data.clusters is not None:
            return self._training_clusters(data, treatment, share)
        trained = (share * counts.double()).round().clamp(min=2).minimum(counts - 2)
        trained = torch.cat([trained, (share * (~counted).sum(0, keepdim=True)).round()])
        return ranks_in_arm(treatment, shuffled(len(data), self.seed)) < trained[treatment]

    def _training_clusters(self, data: LoggedData, treatment: Tensor, share: float) -> Tensor:
        """Clusters are dealt by their rarest treatment, so that each treatment is on both sides."""
        assert data.clusters is not None
        (codes, members), arms = data.clusters.unique(return_inverse=True), len(data.treatments)
        present = treatment.new_zeros(len(codes), arms + 1)
        present[members, treatment] = 1
        kinds = torch.where(present[:, :arms] > 0, present[:, :arms].sum(0), len(codes) + 1).argmin(1)
        counts = kinds.bincount()
        trained = (share * counts.double()).round().minimum(counts - 1).clamp(min=1)
        trains = (ranks_in_arm(kinds, shuffled(len(codes), self.seed)) < trained[kinds])[members]
        for side in (trains, ~trains):
            if not (found := treatment[side].bincount(minlength=arms)[:arms]).all() or len(members[side].unique()) < 2:
                raise DataError(
                    f"Treatment {show(data.treatments[int(found.argmin())])} lies in too few clusters both to train "
                    "and to value a policy. Leave that treatment out, or add clusters."
                )
        return trains
