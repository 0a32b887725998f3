# @package _global_
# The VAE and its ensemble's interval against the default, where no proxy is linear in the trait.
defaults:
  - override /posterior: learned

scenarios: [nonlinear]
sizes: [2000]
replicates: 50
methods: [evaluator, evaluator_vae]
