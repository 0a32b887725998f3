# A network from the proxies and covariates to the outcome under each treatment.
dirx:
  _target_: torchbal.lightning.OutcomeModule
  hidden: [64]
  learning_rate: 0.003
