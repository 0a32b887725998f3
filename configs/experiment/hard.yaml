# @package _global_
# The default evaluator against the methods that ignore the latent confounders, on the harder scenarios.
defaults:
  - override /posterior: learned

scenarios: [multi, nonlinear, classes, unconfounded]
sizes: [2000]
replicates: 50
methods: [evaluator, ips, dirx, dirx_ips, optx_tuned]
