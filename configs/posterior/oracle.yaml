# Exact draws from the scenario's true posterior.
_target_: torchbal.experiments.posteriors.OraclePosterior
draws: 50
