# @package _global_
# Two published designs for proximal methods. Their authors use 2,000 rows (Cui) and 500 (Zivich).
defaults:
  - override /posterior: learned

scenarios: [proximal/cui, proximal/zivich]
sizes: [500, 2000]
replicates: 200
methods: [evaluator, peer/two_stage, peer/least_squares]
