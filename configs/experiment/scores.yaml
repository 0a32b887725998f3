# @package _global_
# Scores with a known reliability. TORCHBAL_ITEMS names the table of real items.
defaults:
  - override /posterior: learned

scenarios: [measures/score, measures/totals]
sizes: [2000]
replicates: 50
methods: [evaluator, peer/least_squares, peer/disattenuated]
