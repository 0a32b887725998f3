# The DirZ of the paper's tables: one network for all treatments, and one draw per row.
_target_: torchbal.estimators.methods.PooledDirZ
fresh: ${fresh}
folds: 5
network:
  _target_: torchbal.estimators.methods.NetworkSettings
  hidden: [100]
  batch_size: 128
  max_epochs: 1000
  patience: 20
