# @package _global_
# Texts and images. TORCHBAL_TEXTS and TORCHBAL_DIGITS name tables of `label` and `vector`.
defaults:
  - override /posterior: learned

scenarios: [measures/two_texts, measures/verified_texts, measures/verified_digits]
sizes: [2000]
replicates: 50
methods: [evaluator, peer/least_squares, peer/verified_alone]
