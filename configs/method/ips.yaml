# Self-normalized inverse propensity weights. With fresh=true it trains for 2,000 steps and holds nothing out.
_target_: torchbal.estimators.methods.IPS
fresh: ${fresh}
folds: 5
network:
  _target_: torchbal.estimators.methods.NetworkSettings
  hidden: [200, 200]
  batch_size: 32
  max_epochs: 50
  patience: 5
