# @package _global_
# How often the default evaluator's intervals cover the truth, when it learns the posterior from the log.
defaults:
  - override /posterior: learned

scenarios: [step, exp, cubic, linear]
sizes: [500, 2000]
replicates: 200
methods: [evaluator]
