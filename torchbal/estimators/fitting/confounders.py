"""From an evaluator's `latent` setting to the source of a log's confounders."""

from dataclasses import dataclass

import torch

from torchbal.data import LoggedData
from torchbal.estimators.fitting.logs import Log
from torchbal.estimators.fitting.passes import ScorePass
from torchbal.estimators.weighting.sources import ConfounderSource, LatentSource, source_of
from torchbal.latent import AutoModel, Draws, LatentModel, Posterior, Training
from torchbal.progress import Progress


@dataclass(frozen=True)
class LatentSettings:
    """All that decides how a log's confounders are modelled."""

    latent: LatentModel | Posterior | Draws
    seed: int
    training: Training
    device: torch.device

    def posterior(self, table: LoggedData, progress: Progress) -> Posterior | None:
        """Fitted to the table, or as given. None for draws, and by default for a table without proxies."""
        latent = self.latent
        if isinstance(latent, Draws) or (isinstance(latent, AutoModel) and not table.schema.proxies):
            return None
        if isinstance(latent, Posterior):
            latent.check(table)
            return latent.to(self.device)
        return latent.fit(table, seed=self.seed, training=self.training, device=self.device, progress=progress)

    def source(self, table: LoggedData, log: Log, progress: Progress) -> ConfounderSource:
        """For a log whose kept rows are `table`."""
        posterior = self.posterior(table, progress)
        if posterior is not None and isinstance(self.latent, LatentModel):
            return LatentSource(_on_all_rows(posterior, log), trained_here=True)
        trained = posterior is not None and posterior.fingerprint == log.kept.rows.fingerprint()
        return source_of(posterior, log.kept, trained)


def _on_all_rows(posterior: Posterior, log: Log) -> Posterior:
    """From the fit to a log's kept rows."""
    kept = log.kept
    if posterior.information is None or kept.rows.size == log.size:
        return posterior
    sums = log.sum("Fitting to all rows", ScorePass(posterior))
    score = sums["score"] * (log.size / sums["weight"])
    return posterior.extended(score, log.size, kept.rows, kept.sampling.relative(kept.outcome))


def takes_covariates(source: ConfounderSource) -> bool:
    """Whether it can be fitted again with more covariates. A custom model may not read them."""
    return isinstance(source, LatentSource) and source.posterior.recipe.kind != "custom"


def with_covariates(source: ConfounderSource, table: LoggedData, log: Log, progress: Progress) -> ConfounderSource:
    """The same kind of source for a log whose kept rows, `table`, have further covariates at the end."""
    # Pyro takes seconds to import.
    from torchbal.latent import selection

    assert isinstance(source, LatentSource)
    return LatentSource(_on_all_rows(selection.with_covariates(source.posterior, table, progress), log), True)
