# The model settings of `torchbal evaluate`. Change them with --set, as in --set latent=factor --set latent.factors=2.
defaults:
  - latent: auto
  - balance: auto
  - trainer: default
  - _self_

seed: 0
device: null
# Whether to test the model, and to grow what the data call for.
repairs: true
