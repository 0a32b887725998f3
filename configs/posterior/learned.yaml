# The run's latent model, fitted to each replicate's log.
_target_: torchbal.experiments.posteriors.LearnedPosterior
latent: ${latent}
training: ${trainer}
