"""The rows that a neural class is trained on, and the default's test of whether it needs one."""

import math

import torch
from scipy.special import chdtrc
from torch import Tensor, nn
from torch.nn.functional import one_hot, pad

from torchbal._internal.regression import WeightedRegression, row_mean
from torchbal.balance.value.steps import held_out_residuals
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.fitting.specification import Specification
from torchbal.estimators.weighting.deep.auto_class import AutoClass
from torchbal.estimators.weighting.deep.deep_kernel import DeepKernelClass
from torchbal.estimators.weighting.deep.tasks import TrainingRows, minibatch_rows, spread_draws
from torchbal.estimators.weighting.deep.training import Task, new_networks
from torchbal.estimators.weighting.embedding import Standardized
from torchbal.estimators.weighting.kernel_class import with_evidence
from torchbal.estimators.weighting.tuning import NetworkTuning
from torchbal.latent import Posterior
from torchbal.latent.rows import Part


def network_task(specification: Specification, sample: Standardized) -> Task:
    return _task(specification, sample, _order(sample), specification.seed)


def _order(sample: Standardized) -> Tensor:
    """One that the data decide, so that the folds do not depend on the order of the table's rows."""
    return Part(sample.batch.rows, sample.batch.sampling).order(sample.outcome.nan_to_num(), symmetric=True)


def _task(specification: Specification, sample: Standardized, index: Tensor, seed: int) -> Task:
    points, batch, tuning = sample.points.take(index), sample.batch.take(index), specification.tuning
    arms, outcome = len(specification.schema.treatments), sample.outcome[index]
    rows = with_evidence(points.mean(), batch.rows.treatment, outcome, batch.sampling, arms, tuning)[0]
    return Task(TrainingRows.of(points, rows, batch.sampling.relative(outcome), tuning.networks), arms, seed)


def may_need_networks(fit: Fit) -> bool:
    """Kernels are as good as networks in a few dimensions. A bridge's draws are not those of a confounder."""
    balance, latent, tuning = fit.specification.balance, fit.specification.latent, fit.tuning.networks
    if not (isinstance(balance, AutoClass) and fit.from_sums and tuning.checks_networks):
        return False
    if balance.kernel is not None or balance.gamma is not None:
        return False
    traits = 1 if fit.source.discrete else fit.points.z.shape[-1]
    large = traits + fit.points.covariates.shape[-1] >= tuning.fewest_dimensions
    enough = float(fit.embedded.evidence.sum()) >= tuning.fewest_probed
    return large and enough and not (isinstance(latent, Posterior) and latent.module.observes_z)


def sample_residuals(fit: Fit) -> Tensor:
    """Each left out of its own fit. A streamed log is spared a pass, by a regression on its sample alone."""
    if not fit.log.streamed:
        return fit.residuals
    return fit.embedded.optimism * held_out_residuals(fit.embedding.basis.regress(fit.embedded, fit.arms), fit.embedded)


def kernels_miss_confounding(fit: Fit, sample: Standardized, residuals: Tensor) -> bool:
    """Whether a network predicts some of the kernels' `residuals` on held-out rows, by what predicts the treatment."""
    tuning, order = fit.tuning.networks, _order(sample)
    index = order[:: -(-len(order) // tuning.most_probed)]
    rows, arms, seed = _task(fit.specification, sample, index, 0)
    folds = rows.folds(3, seed).cpu()
    train, held_out = (folds > 0).nonzero()[:, 0], (folds == 0).nonzero()[:, 0].to(index.device)
    network = _probe(rows, arms, train, tuning)

    draws = spread_draws(torch.zeros_like(held_out), rows.z.shape[1], tuning.held_out_draws)
    batch, index = rows.minibatch(held_out, draws, rows.evidence.sum()), index[held_out]
    values = network(batch.z.flatten(0, 1)).unflatten(0, draws.shape).mean(1).double()
    known, chosen = fit.embedded.take(index), one_hot(batch.treatment, arms).double()
    predicted = values[:, 0] + (values[:, 1 : 1 + arms] * chosen).sum(1)
    if not predicted.isfinite().all():
        return False
    # What the network adds to the kernels' fit and to the linear terms, apart from and together with the treatment.
    residuals, sampling = residuals[index], sample.batch.sampling.take(index)
    controls = torch.cat([(known.outcome - residuals)[:, None], chosen], 1)
    missed = WeightedRegression(controls, known.evidence, 1e-6).residuals(predicted) * (known.evidence > 0)
    explained = row_mean(missed * residuals, known.evidence) ** 2 / row_mean(missed.square(), known.evidence)
    if not explained > tuning.least_missed * row_mean(residuals.square(), known.evidence):
        return False
    if not sampling.z_scores(missed * residuals) > tuning.missed_threshold:
        return False
    shared = pad(known.features[:, : fit.embedding.basis.grid.shared], (1, 0), value=1.0)
    linear = WeightedRegression(shared, sampling.relative(shared), 1.0)
    statistics = sampling.z_scores(linear.residuals(values[:, :1]) * linear.residuals(chosen))
    return max(1, arms - 1) * float(chdtrc(1, float(statistics.square().max()))) < tuning.confounding_level


@torch.inference_mode(False)
@torch.enable_grad()
def _probe(rows: TrainingRows, arms: int, train: Tensor, tuning: NetworkTuning) -> nn.Module:
    """One of the deep kernel's networks, briefly trained. Importing Lightning or torch's Adam would take longer."""
    settings = DeepKernelClass(features=tuning.probe_features)
    generator, device = torch.Generator().manual_seed(0), rows.z.device
    network = new_networks(settings, rows.inputs, arms, (1, 1), 0)[0][0].to(device)
    index = minibatch_rows(train, tuning.probe_steps, min(settings.batch_size, len(train)), generator).to(device)
    offsets = torch.randint(rows.z.shape[1], index.shape, generator=generator, device="cpu").to(device)
    draws, worth = spread_draws(offsets, rows.z.shape[1], tuning.probe_draws), rows.evidence[train.to(device)].sum()
    parameters, (first, second) = list(network.parameters()), tuning.adam_betas
    point = nn.utils.parameters_to_vector(parameters).detach()
    nn.utils.vector_to_parameters(point, parameters)  # They are now views of the point.
    mean, square = torch.zeros_like(point), torch.zeros_like(point)
    for step, own in enumerate(zip(index, draws, strict=True), 1):
        loss = network.training_step(rows.minibatch(*own, worth))  # type: ignore[operator]
        gradient = torch.cat([each.flatten() for each in torch.autograd.grad(loss, parameters)])
        mean, square = mean.lerp(gradient, 1 - first), square.lerp(gradient.square(), 1 - second)
        rate = tuning.probe_rate * math.cos(math.pi / 2 * (step - 1) / len(index))
        point.addcdiv_(mean, (square / (1 - second**step)).sqrt() + 1e-8, value=-rate / (1 - first**step))
    return network.eval().requires_grad_(False)
