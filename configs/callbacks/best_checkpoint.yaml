# Keeps the best epoch's checkpoint, beside the one that a run resumes from.
best_checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  monitor: held_out_bound
  mode: max
  dirpath: ${hydra:runtime.output_dir}/checkpoints
  filename: best
  enable_version_counter: false
