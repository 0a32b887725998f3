# A network per treatment, from the proxies to the outcome.
_target_: torchbal.estimators.methods.DirX
fresh: ${fresh}
folds: 5
network:
  _target_: torchbal.estimators.methods.NetworkSettings
  hidden: [100]
  batch_size: 128
  max_epochs: 500
  patience: 20
