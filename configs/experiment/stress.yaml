# @package _global_
# Logs that bend the default model's assumptions: with repairs, without, by a bridge and by least squares.
defaults:
  - override /posterior: learned

scenarios:
  - stress/sound
  - stress/shared_noise
  - stress/response_style
  - stress/u_shaped
  - stress/seen_proxy
  - stress/bent_covariates
  - stress/direct_effect
  - stress/informative_gaps
  - stress/unequal_noise
  - stress/skewed
  - stress/shared_and_seen
  - stress/u_shaped_and_gaps
  - stress/style_and_direct
sizes: [2000]
replicates: 100
methods: [evaluator, variant/unrepaired, variant/bridge, peer/least_squares, peer/structural]
