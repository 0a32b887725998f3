# @package _global_
# Outcomes that are not linear in the confounder, under views and under proxies with roles.
scenarios:
  - bridges/views_binary
  - bridges/views_skewed
  - bridges/views_censored
  - bridges/views_low
  - bridges/views_median
  - bridges/views_high
  - bridges/roles_binary
  - bridges/roles_skewed
  - bridges/roles_censored
  - bridges/roles_low
  - bridges/roles_median
  - bridges/roles_high
sizes: [2000]
replicates: 100
methods: [bridges/answer, bridges/linear]
batch_size: 4
