# @package _global_
# Random worlds in which the paper's assumptions hold, and no mechanism has a named form.
defaults:
  - override /posterior: learned

scenarios: [worlds]
sizes: [2000]
replicates: 60
methods: [evaluator, variant/unrepaired, peer/least_squares]
