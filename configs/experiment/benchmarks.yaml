# @package _global_
# The field's benchmarks. It needs the extra `peers`, and your copies of two tables in TORCHBAL_TWINS and TORCHBAL_IHDP.
defaults:
  - override /posterior: learned

scenarios:
  - benchmarks/cevae_toy
  - benchmarks/twins
  - benchmarks/ihdp
  - benchmarks/ihdp_effects
  - benchmarks/demand
  - benchmarks/images
sizes: [1000]
replicates: 20
methods: [evaluator, peer/cevae, peer/doubleml, peer/moment_matching, peer/sklearn, peer/two_stage, peer/least_squares]
batch_size: 1
