scenarios:
  step:
    _target_: torchbal.scenarios.PaperScenario
    link: step
methods:
  optz:
    _target_: torchbal.estimators.methods.OptZ
    gamma:
    - 0.2
    kernel:
      _target_: torchbal.balance.RBF
      lengthscale: 1.0
  evaluator:
    _target_: torchbal.estimators.methods.Evaluator
    balance:
      _target_: torchbal.estimators.KernelClass
      lengthscales:
      - 0.5
      - 1.0
      - 2.0
      - 4.0
      gamma: null
      linear: true
      polynomial: true
      relevance: true
      unequal_noise: true
      max_rank: 160
    training:
      _target_: torchbal.latent.Training
      learning_rate: 0.03
      batch_size: 256
      steps_per_epoch: 12
      max_epochs: 300
      patience: 3
      particles: 8
      holdout: 0.2
      draws: null
      sample_rows: 50000
  dirx_ips:
    _target_: torchbal.estimators.methods.DoublyRobust
    direct:
      _target_: torchbal.estimators.methods.DirX
      fresh: false
      folds: 5
      network:
        _target_: torchbal.estimators.methods.NetworkSettings
        hidden:
        - 100
        batch_size: 128
        max_epochs: 500
        patience: 20
    weighting:
      _target_: torchbal.estimators.methods.IPS
      fresh: false
      folds: 5
      network:
        _target_: torchbal.estimators.methods.NetworkSettings
        hidden:
        - 200
        - 200
        batch_size: 32
        max_epochs: 50
        patience: 5
sizes:
- 200
replicates: 2
gammas:
- 0.2
seed: 0
fresh: false
compare_with_paper: false
output_dir: run
device: cpu
workers: 1
batch_size: 32
posterior:
  _target_: torchbal.experiments.posteriors.LearnedPosterior
  latent:
    _target_: torchbal.latent.AutoModel
  training:
    _target_: torchbal.latent.Training
    learning_rate: 0.03
    batch_size: 256
    steps_per_epoch: 12
    max_epochs: 300
    patience: 3
    particles: 8
    holdout: 0.2
    draws: null
    sample_rows: 50000
kernel:
  _target_: torchbal.balance.RBF
  lengthscale: 1.0
latent:
  _target_: torchbal.latent.AutoModel
balance:
  _target_: torchbal.estimators.KernelClass
  lengthscales:
  - 0.5
  - 1.0
  - 2.0
  - 4.0
  gamma: null
  linear: true
  polynomial: true
  relevance: true
  unequal_noise: true
  max_rank: 160
trainer:
  _target_: torchbal.latent.Training
  learning_rate: 0.03
  batch_size: 256
  steps_per_epoch: 12
  max_epochs: 300
  patience: 3
  particles: 8
  holdout: 0.2
  draws: null
  sample_rows: 50000
versions:
  torchbal: 0.1.0
  python: 3.11.7
  torch: 2.13.0+cpu
  pyro-ppl: 1.9.2
  lightning: 2.6.6
  hydra-core: 1.3.8
  numpy: 1.26.4
  pandas: 3.0.6
  scipy: 1.17.1
