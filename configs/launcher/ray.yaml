# @package _global_
defaults:
  - override /hydra/launcher: ray

hydra:
  mode: MULTIRUN
