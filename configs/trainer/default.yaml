_target_: torchbal.latent.Training
method: auto  # or variational: Lightning trains the Pyro model and its guide
learning_rate: 0.03
batch_size: 256
steps_per_epoch: 12
max_epochs: 300
patience: 3
particles: 8
holdout: 0.2
draws: null
sample_rows: 50000
