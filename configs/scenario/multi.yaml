# Three correlated traits and three treatments. Each trait has two continuous, two binary and two ordinal
# proxies, of which 15% are missing. People lean to the treatment that suits them.
_target_: torchbal.scenarios.Simulator
correlation: 0.3
proxies:
  - {_target_: torchbal.scenarios.Proxies.per_dimension, dimensions: 3, count: 2, noise: 1.5, missing: 0.15}
  - {_target_: torchbal.scenarios.Proxies.per_dimension, dimensions: 3, count: 2, loading: 1.2, levels: 2, missing: 0.15}
  - {_target_: torchbal.scenarios.Proxies.per_dimension, dimensions: 3, count: 2, levels: 5, missing: 0.15}
treatment_slopes: [[0.7, 0, -0.3], [-0.3, 0.7, 0], [0, -0.3, 0.7]]
link: softplus
outcome_slopes: [[2, 0.5, -0.5], [-0.5, 2, 0.5], [0.5, -0.5, 2]]
outcome_offsets: [1, 0.5, 0]
outcome_noise: 0.5
policy_slopes:
  - [0, 0, 0.2, 0.2, 0, 0,   0, 0, 0.3, 0.3, 0, 0,   0, 0, 0, 0, 0, 0]
  - [0, 0, 0, 0, 0.2, 0.2,   0, 0, 0, 0, 0.3, 0.3,   0, 0, 0, 0, 0, 0]
  - [0.2, 0.2, 0, 0, 0, 0,   0.3, 0.3, 0, 0, 0, 0,   0, 0, 0, 0, 0, 0]
