# A network from the posterior's draws and the covariates to the outcome under each treatment.
dirz:
  _target_: torchbal.lightning.OutcomeModule
  posterior: true
  hidden: [64]
  learning_rate: 0.003
