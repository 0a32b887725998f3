# @package _global_
# Real questionnaire items as proxies. TORCHBAL_ITEMS names their table.
defaults:
  - override /posterior: learned

scenarios: [items/one_trait, items/three_traits]
sizes: [2000]
replicates: 50
methods: [evaluator, variant/unrepaired, peer/least_squares]
