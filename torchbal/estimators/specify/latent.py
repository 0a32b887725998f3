"""From the latent model that a specification names to its posterior for one log."""

from dataclasses import replace

from torchbal.data import Column
from torchbal.estimators.fitting.logs import Log
from torchbal.estimators.fitting.passes import ScorePass
from torchbal.estimators.fitting.specification import Specification
from torchbal.latent import AutoModel, Draws, LatentModel, Posterior
from torchbal.latent.fitting.climbing import State
from torchbal.latent.posteriors.all_rows import on_all_rows
from torchbal.latent.rows import Part


def with_posterior(specification: Specification, log: Log) -> Specification:
    """A family is chosen from and fitted. A posterior is refitted if the log has more covariates."""
    latent, kept, schema = specification.latent, log.kept, specification.schema
    if latent is None or (isinstance(latent, AutoModel) and not schema.proxies):
        return replace(specification, latent=None)
    if isinstance(latent, Draws):
        return replace(specification, latent=kept.draws)
    if isinstance(latent, LatentModel):
        assert log.data is not None
        seed, training, device = specification.seed, specification.training, specification.device
        fitted = latent.fit(log.data, seed=seed, training=training, device=device, progress=log.progress)
        return replace(specification, latent=_on_all_rows(fitted, log))
    if kept.rows.covariates.shape[1] == len(latent.schema.covariate_names):
        return replace(specification, latent=latent.to(specification.device))
    # Pyro is slow to import.
    from torchbal.latent.choosing.refits import with_covariates

    added = (Column(name, "continuous") for each in specification.columns if each.conditions for name in each.names)
    schema = replace(schema, covariates=(*schema.covariates, *added))
    fitted = with_covariates(latent, Part(kept.rows, kept.sampling), schema, log.progress)
    return replace(specification, latent=_on_all_rows(fitted, log))


def _on_all_rows(posterior: Posterior, log: Log) -> Posterior:
    """From the fit to a streamed log's sample."""
    kept = log.kept
    if posterior.information is None or kept.rows.size == log.size:
        return posterior

    def totals(model: Posterior) -> State:
        sums = log.sum("Fitting to all rows", ScorePass(model))
        scale = log.size / sums["weight"]
        return sums["value"] * scale, sums["score"] * scale

    return on_all_rows(posterior, totals, log.size, kept.rows, kept.sampling.relative(kept.outcome))
