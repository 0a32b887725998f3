_target_: torchbal.estimators.DeepKernelClass
directions: 6
features: 3
hidden: 16
folds: 3
starts: 4
pool_folds: true
waves: 2
steps: 100
patience: 4  # epochs, of which the steps make ten
batch_size: 384
learning_rate: 0.05
penalty: 1.0
max_rank: 96
