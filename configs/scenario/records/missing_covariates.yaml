# 30% of each covariate is missing at random.
_target_: torchbal.scenarios.Departures
departures: [missing_covariates]
covariate_slope: 1.0
