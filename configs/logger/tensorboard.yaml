tensorboard:
  _target_: lightning.pytorch.loggers.TensorBoardLogger
  name: tensorboard
  version: 0  # a resumed run continues the same curves
  default_hp_metric: false
