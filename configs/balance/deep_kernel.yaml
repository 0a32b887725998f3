_target_: torchbal.estimators.DeepKernelClass
features: 4
hidden: 32
penalty: 0.5
folds: 5
starts: 2
pool_folds: true
steps: 200
patience: 4  # epochs, of which the steps make ten
batch_size: 256
learning_rate: 0.05
max_rank: 64
