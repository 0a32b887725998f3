# @package _global_
# Real questionnaire items as proxies. TORCHBAL_ITEMS and TORCHBAL_BELIEFS name their tables.
defaults:
  - override /posterior: learned

scenarios: [items/extraversion, items/neuroticism, items/conscientiousness, items/conspiracy, items/coin]
sizes: [2000]
replicates: 25
methods: [evaluator, variant/unrepaired, peer/least_squares, peer/structural]
