# @package _global_
# Variational training against the quick fit, on the same logs.
defaults:
  - override /posterior: learned

scenarios: [step, exp, cubic, linear, multi, classes]
sizes: [1000]
replicates: 40
methods: [evaluator, variant/variational]
