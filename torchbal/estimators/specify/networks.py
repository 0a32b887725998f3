"""The rows that a neural class is trained on, and the default's test of whether it needs one."""

import math
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot, pad

from torchbal._internal.regression import WeightedRegression, row_mean
from torchbal.balance.value.steps import held_out_residuals
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.fitting.specification import Specification
from torchbal.estimators.weighting.deep.auto_class import AutoClass
from torchbal.estimators.weighting.deep.deep_kernel import DeepKernelClass, Predictions
from torchbal.estimators.weighting.deep.tasks import TrainingRows, minibatch_rows, spread_draws
from torchbal.estimators.weighting.deep.training import Task, new_networks
from torchbal.estimators.weighting.deep.waves import arms_p_value, unexplained_arms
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
    """Whether a network predicts some of the kernels' `residuals` on held-out rows, by what predicts the treatment.

    One fold settles most logs. While a short log's evidence is weak but not absent, a further network adds a fold.
    """
    tuning, order = fit.tuning.networks, _order(sample)
    index = order[:: -(-len(order) // tuning.most_probed)]
    rows, arms, seed = _task(fit.specification, sample, index, 0)
    known, residuals, sampling = fit.embedded.take(index), residuals[index], sample.batch.sampling.take(index)
    grid, chosen, folds = fit.embedding.basis.grid, one_hot(rows.treatment, arms).double(), rows.folds(3, seed)
    design = torch.cat([known.features[:, : grid.linear], chosen], 1)
    # Of each held-out row: what its network adds to the kernels' fit, and that network's mean outcome.
    missed, means = torch.zeros_like(residuals), torch.zeros_like(residuals)
    for fold in range(int(folds.max()) + 1 if folds.any() else 0):
        held_out, judged = (folds == fold).nonzero()[:, 0], folds <= fold
        # So few steps find a curve only if they need not find the outcome's linear part first.
        evidence = known.evidence.index_fill(0, held_out, 0)
        linear = design @ WeightedRegression(design, evidence, 1.0).slopes(rows.outcome.double())
        curved = (rows.outcome - linear) * rows.observed
        curved = curved / row_mean(curved.square(), evidence).sqrt().clamp(min=1e-6)
        values = _probe(rows._replace(outcome=curved.float()), arms, folds == fold, fold, tuning)
        if not values.isfinite().all():
            return False
        predicted = values[:, 0] + (values[:, 1 : 1 + arms] * chosen[held_out]).sum(1)
        controls = torch.column_stack([known.outcome - residuals, linear, chosen])[held_out]
        missed[held_out] = WeightedRegression(controls, known.evidence[held_out], 1e-6).residuals(predicted)
        means[held_out] = values[:, 0] - values[:, 0].mean()

        own, weights = sampling.take(judged), known.evidence * judged
        strength = own.z_scores((missed * residuals)[judged])
        if not strength > tuning.missed_thresholds[0]:
            return False
        explained = row_mean(missed * residuals, weights) ** 2 / row_mean(missed.square(), weights)
        large = explained > tuning.least_missed * row_mean(residuals.square(), weights)
        if large and strength > tuning.missed_thresholds[1]:
            terms = known.features[judged, : grid.shared]
            curve = WeightedRegression(pad(terms, (1, 0), value=1.0), own.relative(terms), 1.0).residuals(means[judged])
            products = curve[:, None] * unexplained_arms(rows.treatment[judged], arms, terms, own)
            if arms_p_value(products, own) < tuning.confounding_level:
                return True
        if judged.sum() >= tuning.most_judged:
            break
    return False


@torch.inference_mode(False)
@torch.enable_grad()
def _probe(rows: TrainingRows, arms: int, held_out: Tensor, seed: int, tuning: NetworkTuning) -> Tensor:
    """The features of the `held_out` rows, from one of the deep kernel's networks that is briefly trained on the rest.

    Adam is written out, since importing Lightning or torch's optimizers would take many times as long as the training.
    """
    train, index = (~held_out).nonzero()[:, 0].cpu(), held_out.nonzero()[:, 0]
    judged = rows.minibatch(index, spread_draws(0 * index, rows.z.shape[1], tuning.held_out_draws), rows.evidence.sum())
    settings = DeepKernelClass(
        directions=tuning.probe_directions, hidden=tuning.probe_hidden, batch_size=tuning.probe_rows
    )
    generator, device = torch.Generator().manual_seed(seed), rows.z.device
    network = cast(Predictions, new_networks(settings, rows.inputs, arms, (1, 1), seed)[0][0]).to(device)
    index = minibatch_rows(train, tuning.probe_steps, min(settings.batch_size, len(train)), generator).to(device)
    offsets = torch.randint(rows.z.shape[1], index.shape, generator=generator, device="cpu").to(device)
    draws, worth = spread_draws(offsets, rows.z.shape[1], tuning.probe_draws), rows.evidence[train.to(device)].sum()
    parameters, (first, second) = list(network.parameters()), tuning.adam_betas
    point = nn.utils.parameters_to_vector(parameters).detach()
    nn.utils.vector_to_parameters(point, parameters)  # They are now views of the point.
    mean, square = torch.zeros_like(point), torch.zeros_like(point)
    for step, own in enumerate(zip(index, draws, strict=True), 1):
        loss = network.training_step(rows.minibatch(*own, worth))
        gradient = torch.cat([each.flatten() for each in torch.autograd.grad(loss, parameters)])
        mean, square = mean.lerp(gradient, 1 - first), square.lerp(gradient.square(), 1 - second)
        rate = tuning.probe_rate * math.cos(math.pi / 2 * (step - 1) / len(index))
        point.addcdiv_(mean, (square / (1 - second**step)).sqrt() + 1e-8, value=-rate / (1 - first**step))
    return network(judged.z).mean(1).detach().double()
