# Of 30 covariates, a bend and an interaction drive the treatment and the outcome.
_target_: torchbal.scenarios.Departures
departures: [bent_covariates]
