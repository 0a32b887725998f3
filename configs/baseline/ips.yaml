# A network from the proxies and covariates to the treatment, for inverse propensity weights.
ips:
  _target_: torchbal.lightning.PropensityModule
  hidden: [64]
  learning_rate: 0.003
