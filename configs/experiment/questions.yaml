# @package _global_
# How often the intervals cover for groups, weights, clusters, ratios, rare events and missing outcomes.
scenarios:
  - questions/treated
  - questions/subgroups
  - questions/outside_policy
  - questions/risk_ratio
  - questions/rare_risk
  - questions/rare_effect
  - questions/missing
  - questions/weights
  - questions/clusters
sizes: [1000]
replicates: 200
methods: [questions/answer]
batch_size: 4  # each replicate keeps its fits while its questions are answered
# Quasi-Newton steps finish the fit of one trait, so a short training gives the same model.
trainer:
  steps_per_epoch: 6
  patience: 1
