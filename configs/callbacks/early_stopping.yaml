# Stops sooner than trainer.patience would.
early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: held_out_bound
  mode: max
  min_delta: 0.01
  patience: 2
