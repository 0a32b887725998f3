# A network per treatment, from 200 posterior draws per row to the outcome.
_target_: torchbal.estimators.methods.DirZ
fresh: ${fresh}
folds: 5
network:
  _target_: torchbal.estimators.methods.NetworkSettings
  hidden: [100]
  batch_size: 128
  max_epochs: 1000
  patience: 20
  draws_per_epoch: 4
