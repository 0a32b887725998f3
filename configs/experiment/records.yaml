# @package _global_
# Proxies and covariates as real records have them.
defaults:
  - override /posterior: learned

scenarios: [records/many_zeros, records/detection_limits, records/counts, records/careless, records/missing_covariates]
sizes: [2000]
replicates: 50
methods: [evaluator, peer/least_squares, peer/structural]
