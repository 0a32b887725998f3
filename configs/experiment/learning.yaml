# @package _global_
# Policies learned through the layer, by IPS and by DirX. The summary's bias is minus the mean regret.
defaults:
  - override /posterior: learned

scenarios: [learn_linear, learn_reversal]
sizes: [2000]
replicates: 12
methods: [learn_balanced, learn_ips, learn_dirx]
